"""Reading a trace: the values of a model's expressions at each draw."""

from collections.abc import Callable, Collection, Iterable
from typing import Any

import numpy as np
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.traversal import ancestors

from pymc_blocknngp.adapters.bridge.compat import Trace, group
from pymc_blocknngp.adapters.bridge.interpreter import interpreted
from pymc_blocknngp.adapters.bridge.symbolic import Tensor, is_fixed, substitute, value_of
from pymc_blocknngp.process.distribution.fields import ModelField, fields_of


class Draws:
    """A posterior with its chains joined end to end, and the `backend` that the trace records."""

    def __init__(
        self, model: Any, values: dict[str, np.ndarray], shape: tuple[int, int], backend: str = "auto"
    ) -> None:
        self.backend = backend
        self.model, self.values, self.shape, self.count = model, values, shape, shape[0] * shape[1]

    @classmethod
    def of(cls, idata: Trace, model: Any) -> "Draws":
        posterior = group(idata, "posterior")
        if posterior is None or not {"chain", "draw"} <= set(posterior.dims) or not posterior.sizes["draw"]:
            raise ValueError("idata must have a posterior group with draws, and dimensions chain and draw")
        check_data_unchanged(idata, model)
        arrays = {str(name): each.transpose("chain", "draw", ...).to_numpy() for name, each in posterior.items()}
        shape = posterior.sizes["chain"], posterior.sizes["draw"]
        values = {name: each.reshape(shape[0] * shape[1], *each.shape[2:]) for name, each in arrays.items()}
        return cls(model, values, shape, str(posterior.attrs.get("backend", "auto")))

    def thinned(self, most: int) -> "Draws":
        """At most so many draws, evenly spaced, as one chain."""
        step = -(-self.count // most)
        values = {name: each[::step] for name, each in self.values.items()}
        return Draws(self.model, values, (1, -(-self.count // step)), self.backend)

    def _sources(self, outputs: list[Tensor], sampled: Collection[Tensor]) -> list[Tensor]:
        # A Deterministic is computed afresh, as its data may be new, unless it is a field or cannot be.
        model, fields = self.model, [field.variable for field in fields_of(self.model)]
        stops = [each for each in model.basic_RVs if each not in sampled]
        absent = {each for each in model.free_RVs if each.name not in self.values}
        stored = [each for each in model.deterministics if each.name in self.values]
        stops += [each for each in stored if each in fields or absent & set(ancestors([each], model.basic_RVs))]
        return [each for each in ancestors(outputs, stops) if each in stops]

    def missing(self, outputs: list[Tensor], sampled: Collection[Tensor] = ()) -> list[str]:
        """The free variables that `outputs` need and the trace lacks."""
        free = [each for each in self._sources(outputs, sampled) if each in self.model.free_RVs]
        return [each.name for each in free if each.name not in self.values]

    def sources(self, outputs: list[Tensor]) -> list[str]:
        """The variables whose draws `outputs` need."""
        return [each.name for each in self._sources(outputs, ())]

    def evaluator(
        self, outputs: list[Tensor], sampled: Collection[Tensor] = (), seed: Any = None
    ) -> Callable[[Iterable[int]], list[np.ndarray]]:
        """A function from draws' numbers to each output's values, with the draws along the first axis.

        The `sampled` variables are drawn anew, given their parents.
        """
        if missing := self.missing(outputs, sampled):
            raise ValueError(f"the trace has no draws of {missing}; keep them in var_names")
        sources = self._sources(outputs, sampled)
        data = {each: self.model.rvs_to_values[each] for each in sources if each in self.model.observed_RVs}
        inputs = {each: each.type() for each in sources if each not in data}
        replaced = substitute(outputs, inputs | data)
        if not sampled and not all(is_fixed(each, given=inputs.values()) for each in replaced):
            raise ValueError("an expression uses random variables that are not in this model; pass its own model=")
        function = interpreted(list(inputs.values()), replaced, seed)

        def evaluate(numbers: Iterable[int]) -> list[np.ndarray]:
            columns = [self.values[each.name] for each in inputs]
            if function.compiled is not None:
                columns = [column.astype(each.dtype, copy=False) for column, each in zip(columns, inputs, strict=True)]
            return function.for_draws(columns, np.fromiter(numbers, np.int64))

        return evaluate

    def covariance_features(self, field: ModelField) -> np.ndarray:
        """A few numbers a draw that tell its covariance from those of the rest."""
        return np.hstack(self.evaluator([field.parameters, field.nugget.mean()[None]])(range(self.count)))


def check_data_unchanged(idata: Trace, model: Any) -> None:
    """Refuse a model whose data are no longer those that the trace was fitted to."""
    fitted = [*model.observed_RVs, *(field.variable for field in fields_of(model))]
    data = [each for each in ancestors(fitted) if isinstance(each, SharedVariable) and each.name in model.named_vars]
    present = [("constant_data", each.name, each) for each in data]
    present += [("observed_data", each.name, model.rvs_to_values[each]) for each in model.observed_RVs]
    for where, name, variable in present:
        stored = group(idata, where)
        if stored is not None and name in stored:
            then, now = np.squeeze(stored[name].to_numpy()), np.squeeze(value_of(variable))
            if not np.array_equal(then, now, equal_nan=True):
                raise ValueError(
                    f"the data '{name}' have changed since the model was fitted. Set them back, and give new "
                    "sites and covariates to `predict(idata, new_sites, mu=...)` in place of pm.set_data"
                )
