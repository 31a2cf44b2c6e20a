"""Reading a trace: the values of a model's expressions at each draw."""

import math
from collections.abc import Callable, Collection, Iterable

import numpy as np
import pymc as pm
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.traversal import ancestors

from pymc_blocknngp.adapters.bridge.compat import Trace, group
from pymc_blocknngp.adapters.bridge.interpreter import interpreted
from pymc_blocknngp.adapters.bridge.symbolic import Tensor, is_fixed, substitute, value_of
from pymc_blocknngp.process.distribution.fields import ModelField, fields_of


class Draws:
    """A posterior of a `model`, with its chains joined end to end.

    `values` holds an array for each variable, with the `count` draws along its first axis. `shape` is the numbers of
    chains and of draws in each, and `backend` is the sparse back end that the trace records.
    """

    def __init__(
        self, model: pm.Model, values: dict[str, np.ndarray], shape: tuple[int, int], backend: str = "auto"
    ) -> None:
        self.model = model
        self.values = values
        self.shape = shape
        self.count = shape[0] * shape[1]
        self.backend = backend

    @classmethod
    def of(cls, idata: Trace, model: pm.Model) -> "Draws":
        """Read the posterior of a trace, after checking that the model still has the data that it was fitted to."""
        posterior = group(idata, "posterior")
        if posterior is None or not {"chain", "draw"} <= set(posterior.dims) or posterior.sizes["draw"] == 0:
            raise ValueError("idata must have a posterior group with draws, and dimensions chain and draw")
        check_data_unchanged(idata, model)

        n_chains = posterior.sizes["chain"]
        n_draws = posterior.sizes["draw"]
        values = {}
        for name, variable in posterior.items():
            by_chain = variable.transpose("chain", "draw", ...).to_numpy()
            values[str(name)] = by_chain.reshape(n_chains * n_draws, *by_chain.shape[2:])
        backend = str(posterior.attrs.get("backend", "auto"))
        return cls(model, values, shape=(n_chains, n_draws), backend=backend)

    def thinned(self, most: int) -> "Draws":
        """Return at most `most` of the draws, evenly spaced, as one chain."""
        step = math.ceil(self.count / most)
        n_kept = math.ceil(self.count / step)
        values = {name: array[::step] for name, array in self.values.items()}
        return Draws(self.model, values, shape=(1, n_kept), backend=self.backend)

    def _source_variables(self, outputs: list[Tensor], sampled: Collection[Tensor]) -> list[Tensor]:
        """Return the variables that `outputs` are computed from, and that must be read from the trace or the data.

        These are random variables, other than the `sampled` ones, and a few stored Deterministics. A Deterministic is
        normally computed afresh, as its data may be new. It is read if it is a field, or if the trace lacks its inputs.
        """
        model = self.model
        field_variables = [field.variable for field in fields_of(model)]
        absent = {rv for rv in model.free_RVs if rv.name not in self.values}

        readable = [rv for rv in model.basic_RVs if rv not in sampled]
        for deterministic in model.deterministics:
            if deterministic.name not in self.values:
                continue
            if deterministic in field_variables or not absent.isdisjoint(ancestors([deterministic], model.basic_RVs)):
                readable.append(deterministic)
        return [variable for variable in ancestors(outputs, readable) if variable in readable]

    def missing(self, outputs: list[Tensor], sampled: Collection[Tensor] = ()) -> list[str]:
        """Return the names of the free variables that `outputs` need and the trace lacks."""
        sources = self._source_variables(outputs, sampled)
        free_names = [variable.name for variable in sources if variable in self.model.free_RVs]
        return [name for name in free_names if name not in self.values]

    def sources(self, outputs: list[Tensor]) -> list[str]:
        """Return the names of the variables whose draws `outputs` need."""
        return [variable.name for variable in self._source_variables(outputs, sampled=())]

    def evaluator(
        self, outputs: list[Tensor], sampled: Collection[Tensor] = (), seed: int | np.integer | None = None
    ) -> Callable[[Iterable[int]], list[np.ndarray]]:
        """Return a function from draws' numbers to each output's values, with the draws along the first axis.

        The `sampled` variables are drawn anew, given their parents. Other observed variables stand for their data.
        """
        missing_names = self.missing(outputs, sampled)
        if missing_names:
            raise ValueError(f"the trace has no draws of {missing_names}; keep them in var_names")

        data = {}
        placeholders = {}
        for source in self._source_variables(outputs, sampled):
            if source in self.model.observed_RVs:
                data[source] = self.model.rvs_to_values[source]
            else:
                placeholders[source] = source.type()
        expressions = substitute(outputs, placeholders | data)
        if not sampled and not all(is_fixed(expression, given=placeholders.values()) for expression in expressions):
            raise ValueError("an expression uses random variables that are not in this model; pass its own model=")
        function = interpreted(list(placeholders.values()), expressions, seed)

        def evaluate(numbers: Iterable[int]) -> list[np.ndarray]:
            columns = []
            for source in placeholders:
                column = self.values[source.name]
                if function.compiled is not None:  # compiled code takes only the types that it was made for
                    column = column.astype(source.dtype, copy=False)
                columns.append(column)
            return function.for_draws(columns, np.fromiter(numbers, np.int64))

        return evaluate

    def covariance_features(self, field: ModelField) -> np.ndarray:
        """Return a row for each draw that tells its covariance from the others: its parameters and mean nugget."""
        evaluate = self.evaluator([field.parameters, field.nugget.mean()[None]])
        return np.hstack(evaluate(range(self.count)))


def check_data_unchanged(idata: Trace, model: pm.Model) -> None:
    """Raise if a model's data are no longer those that the trace was fitted to."""
    field_variables = [field.variable for field in fields_of(model)]
    for variable in ancestors([*model.observed_RVs, *field_variables]):
        if isinstance(variable, SharedVariable) and variable.name in model.named_vars:
            _check_matches_trace(idata, "constant_data", variable.name, variable)
    for rv in model.observed_RVs:
        _check_matches_trace(idata, "observed_data", rv.name, model.rvs_to_values[rv])


def _check_matches_trace(idata: Trace, group_name: str, name: str, variable: Tensor) -> None:
    """Raise if the trace stores data of this `name`, and they differ from the present value of `variable`."""
    stored = group(idata, group_name)
    if stored is None or name not in stored:
        return
    fitted_value = np.squeeze(stored[name].to_numpy())
    present_value = np.squeeze(value_of(variable))
    if not np.array_equal(fitted_value, present_value, equal_nan=True):
        raise ValueError(
            f"the data '{name}' have changed since the model was fitted. Set them back, and give new "
            "sites and covariates to `predict(idata, new_sites, mu=...)` in place of pm.set_data"
        )
