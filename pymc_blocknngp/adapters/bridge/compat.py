"""Where PyMC 5 and PyMC 6 differ, and every use of a private name or habit of theirs."""

import contextlib
import importlib
import inspect
import itertools
import threading
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import ModuleType
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.distribution import _support_point
from pymc.distributions.shape_utils import _change_dist_size
from pymc.logprob.abstract import _logprob
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.utils import rewrite_graph

from pymc_blocknngp.notices import ignored_warnings

PYMC6 = int(pm.__version__.split(".")[0]) >= 6

# The class of this Op is taken from an example, because its module moved in PyTensor 3.4.
IfElse = type(pytensor.ifelse(pt.iscalar(), pt.dscalar(), pt.dscalar()).owner.op)

# Held while a compiled PyTensor function runs, as it keeps its arguments in storage that threads would share.
CALLING = threading.RLock()

# Decorators that give a random variable's Op its log density, its starting value, and its way of changing size.
register_logp = _logprob.register
register_support_point = _support_point.register
register_resize = _change_dist_size.register

ArrayShape = tuple[int, ...]
Trace = Any  # an xarray.DataTree under PyMC 6, an arviz.InferenceData under PyMC 5
_LooResult = Any  # ArviZ's ELPDData, whose module and attributes differ between its versions


# Ops, distributions and models


class DifferentiableOp(Op):
    """An Op that defines `pullback`, which PyTensor 2 knows as `L_op`.

    Its first `n_fixed` inputs describe a structure that never changes, and have no gradient.
    """

    n_fixed: ClassVar[int] = 0

    def output_shapes(self, structure: Sequence[np.ndarray], shapes: Sequence[ArrayShape]) -> list[ArrayShape]:
        """Return the outputs' shapes, which JAX needs beforehand, from the fixed inputs and the others' shapes."""
        return [shapes[0]]

    if not PYMC6:

        def L_op(self, inputs: list[Variable], outputs: list[Variable], cotangents: list[Variable]) -> list[Variable]:
            return self.pullback(inputs, outputs, cotangents)


class HasGradientPass(DifferentiableOp):
    """An Op with a twin that takes the same inputs, and returns the same output followed by its gradients."""

    def gradient_pass(self) -> DifferentiableOp:
        """Return the twin."""
        raise NotImplementedError


class PrintedAsBlockNNGP:
    """Gives a random variable's Op the names by which PyMC shows it, as text and in LaTeX."""

    _print_name = ("BlockNNGP", "\\operatorname{BlockNNGP}")


def distribution_name(op: Op) -> str:
    """Return the name by which PyMC shows a random variable's distribution."""
    if hasattr(op, "_print_name"):
        return op._print_name[0]
    return str(op)


class PlainStep(BlockedStep):
    """A step method with only the state that every step has."""

    _state_class = StepMethodState


def factor_list(cov_func: pm.gp.cov.Combination) -> list[pm.gp.cov.Covariance | Variable]:
    """Return the terms of a `pm.gp.cov.Add`, or the factors of a `Prod`. Some may be numbers or arrays."""
    return cov_func._factor_list


@contextlib.contextmanager
def double_precision() -> Iterator[None]:
    """Build graphs in float64, whatever PyTensor's default. PyMC would also cut counts to 16 bits under float32."""
    if pytensor.config.floatX == "float64":
        yield
    else:
        with pytensor.config.change_flags(floatX="float64"):
            yield


def observe(model: pm.Model, rv: Variable, name: str, data: np.ndarray, dims: Sequence[str | None] | None) -> None:
    """Register an observed variable with exactly these data.

    PyMC would wrap whole numbers round at 2³¹, so the constant that it makes of the data is replaced.
    """
    model.register_rv(rv, name, observed=data, dims=dims)
    del model.values_to_rvs[model.rvs_to_values[rv]]
    value = pt.constant(data, name=name, dtype=rv.dtype)
    rv.tag.observations = value
    model.rvs_to_values[rv] = value
    model.values_to_rvs[value] = rv


def cholesky_or_nan(matrix: Variable) -> Variable:
    """Return a matrix's lower Cholesky factor, which is NaN if the matrix is not positive definite."""
    if PYMC6:
        return pt.linalg.cholesky(matrix)
    return pt.linalg.cholesky(matrix, on_error="nan", check_finite=False)


def standard_normal(rng: Variable, size: Sequence[int | Variable]) -> tuple[Variable, Variable]:
    """Return the next state of a symbolic generator, and its standard normal draws."""
    if PYMC6:
        return pt.random.normal(size=size, rng=rng, return_next_rng=True)
    next_rng, draws = pt.random.normal(size=size, rng=rng).owner.outputs
    return next_rng, draws


@node_rewriter([pt.log1p])
def _log_of_failure(fgraph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """Rewrite log1p(−1 × sigmoid(x)), the log probability of a failure, as −softplus(x).

    PyMC 5 and 6.0 leave the first form, whose gradient is NaN for a large x.
    """
    product = node.inputs[0].owner
    if product is None or product.op != pt.mul or len(product.inputs) != 2:
        return None
    factor, probability = product.inputs
    is_minus_one = isinstance(factor, Constant) and np.all(factor.data == -1)
    if not is_minus_one or probability.owner is None or probability.owner.op != pt.sigmoid:
        return None
    stable = -pt.softplus(probability.owner.inputs[0])
    if stable.type != node.outputs[0].type:
        return None
    return [stable]


def stabilised(graph: Variable) -> Variable:
    """Return an expression after the rewrites for numerical stability that PyMC applies before taking a gradient."""
    if PYMC6:
        graph = pm.pytensorf.rewrite_pregrad(graph)
    else:
        # PyTensor 2 would apply the excluded rewrite without end to a derivative's zeros.
        graph = rewrite_graph(graph, include=("canonicalize", "stabilize"), exclude=("local_zero_div",))
    return rewrite_graph(graph, include=(), custom_rewrite=in2out(_log_of_failure))


# PyTensor's Numba back end


def register_numba(op_type: type[Op], build: Callable[[Op], tuple[Callable[..., object], str]]) -> None:
    """Run an Op natively in the Numba back end. `build(op)` gives a function and the key of its cache."""
    from pytensor.link.numba.dispatch import basic

    @basic.register_funcify_and_cache_key(op_type)
    def funcify(op: Op, node: Apply | None = None, **kwargs: object) -> tuple[Callable[..., object], str]:
        function, key = build(op)
        # Cached code imports its function's module by name, so it must not outlive a move of the file.
        module_name = function.__module__.replace(".", "_")
        return basic.numba_njit(function), f"{module_name}_{key}"


class _ByReference:
    """Stands in for an Op and its node. Numba pickles what object mode calls, and keeps a dozen copies in its code.

    An Op may hold gigabytes, so this is pickled as a number, which is good while the compiled function lives.
    """

    def __init__(self, op: Op, node: Apply) -> None:
        self.op = op
        self.node = node
        self.outputs = node.outputs  # this and `dprint` are what PyTensor asks of a node
        self.dprint = node.dprint
        self.number = next(_REFERENCE_NUMBERS)
        _REFERENCES[self.number] = self

    def perform(self, _: object, inputs: Sequence[object], outputs: list[list[object]]) -> None:
        self.op.perform(self.node, inputs, outputs)

    def __reduce__(self) -> tuple[object, ...]:
        return _find_reference, (self.number,)


_REFERENCES: weakref.WeakValueDictionary[int, _ByReference] = weakref.WeakValueDictionary()
_REFERENCE_NUMBERS = itertools.count()


def _find_reference(number: int) -> _ByReference:
    return _REFERENCES[number]


def register_object_mode(op_type: type[Op]) -> None:
    """Let the Numba back end call an Op's `perform`, without the warning that it does."""
    from pytensor.link.numba.dispatch import basic

    @basic.register_funcify_and_cache_key(op_type)
    def funcify(op: Op, node: Apply | None = None, **kwargs: object) -> tuple[Callable[..., object], None]:
        stand_in = _ByReference(op, node)
        with ignored_warnings():
            return basic.generate_fallback_impl(stand_in, stand_in), None  # with no key, it is not cached


# Traces


def _arviz() -> ModuleType:
    """Import ArviZ on first use. PyMC 6 does not import it, and it would add a second or two to every start."""
    return importlib.import_module("arviz")


def effective_sizes(draws: np.ndarray) -> np.ndarray:
    """Return the bulk effective sample size of each entry of draws with the shape (chains, draws, entries)."""
    dataset = xr.Dataset({"draws": (("chain", "draw", "entry"), draws)})
    return _arviz().ess(dataset)["draws"].to_numpy()


def group(idata: Trace, name: str) -> xr.Dataset | None:
    """Return one group of a trace, or None if it has no such group. A bare Dataset counts as a posterior."""
    if isinstance(idata, xr.Dataset):
        return idata if name == "posterior" else None
    if isinstance(idata, xr.DataTree):
        if name in idata.children:
            return idata.children[name].to_dataset()
        if name == "posterior" and idata.name == "posterior":  # the caller gave the group itself
            return idata.to_dataset()
        return None
    if not hasattr(idata, "groups"):
        raise TypeError(f"idata must be what pm.sample returns; got {type(idata).__name__}")
    return idata[name] if name in idata.groups() else None


def groups_of(idata: Trace) -> dict[str, xr.Dataset]:
    """Return all the groups of a trace, by name."""
    names = idata.children if isinstance(idata, xr.DataTree) else idata.groups()
    return {name: group(idata, name) for name in names}  # type: ignore[misc]


def new_trace(groups: dict[str, xr.Dataset]) -> Trace:
    """Return these groups as the kind of object that `pm.sample` returns."""
    if PYMC6:
        return xr.DataTree.from_dict(groups)
    return _arviz().InferenceData(**groups)


def set_group(idata: Trace, name: str, dataset: xr.Dataset) -> None:
    """Add a group to a trace, in place of any of the same name."""
    if isinstance(idata, xr.DataTree):
        idata[name] = xr.DataTree(dataset)
    else:
        idata.extend(new_trace({name: dataset}), join="right")


# Leave-one-out cross-validation by Pareto-smoothed importance sampling (Vehtari, Gelman and Gabry 2017)

# The most by which a log-likelihood is moved to break ties. ArviZ 1 raises an error if an observation's largest
# importance weights are all the same.
_TIE_BREAK = 1e-9


def _without_ties(log_likelihood: np.ndarray) -> xr.Dataset:
    """Return values of shape (draws, observations) as a trace's group, moved slightly so that no draws are equal."""
    shifts = np.linspace(-_TIE_BREAK, _TIE_BREAK, len(log_likelihood))
    shifted = log_likelihood + shifts[:, None]
    return xr.Dataset({"y": (("chain", "draw", "observation"), shifted[None])})


def _loo(log_likelihood: np.ndarray) -> _LooResult:
    """Return ArviZ's result for independent draws. Callers give their own warning about Pareto shapes."""
    values = _without_ties(log_likelihood)
    with ignored_warnings():
        trace = new_trace({"posterior": values, "log_likelihood": values})
        return _arviz().loo(trace, pointwise=True, reff=1.0)


def smoothed_loo(log_likelihood: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return ArviZ's leave-one-out log densities and Pareto shapes, for values of shape (draws, observations)."""
    result = _loo(log_likelihood)
    log_densities = result.elpd_i if PYMC6 else result.loo_i
    return np.asarray(log_densities), np.asarray(result.pareto_k)


def compare_by_loo(log_likelihoods: dict[str, np.ndarray]) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
    """Return ArviZ's table of models, and each one's Pareto shapes, from values of shape (draws, observations)."""
    results = {name: _loo(values) for name, values in log_likelihoods.items()}
    options = {"round_to": "none"} if PYMC6 else {}
    table = _arviz().compare(results, **options)
    pareto_shapes = {name: np.asarray(result.pareto_k) for name, result in results.items()}
    return table, pareto_shapes


# Looking into a call of pm.sample_posterior_predictive
#
# PyMC draws a variable from its prior, silently, if it is missing from the trace or its data have changed. It gives an
# Op no sign of this, so the caller's frame is the only place to learn of it.


def _posterior_predictive_locals(required_name: str) -> Mapping[str, Any] | None:
    """Return the local variables of the nearest calling `pm.sample_posterior_predictive` that has set this one."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == "sample_posterior_predictive" and required_name in frame.f_locals:
            return frame.f_locals
        frame = frame.f_back
    return None


def running_posterior_predictive() -> tuple[pm.Model, Trace | None, set[str]] | None:
    """Return the model, trace and redrawn variables' names of the `pm.sample_posterior_predictive` that is drawing.

    Returns None if no such call is under way in this thread.
    """
    caller = _posterior_predictive_locals("volatile_basic_rvs")
    if caller is None:
        return None
    redrawn_names = {variable.name for variable in caller["volatile_basic_rvs"]}
    return caller["model"], caller["idata"], redrawn_names


def compiling_posterior_predictive() -> tuple[pm.Model, set[str]] | None:
    """Return the model of the `pm.sample_posterior_predictive` that is compiling a graph, and some variables' names.

    They are those that it either finds in the trace or was told to draw. Returns None if no such call is under way in
    this thread.
    """
    caller = _posterior_predictive_locals("vars_in_trace")
    if caller is None:
        return None
    names = {variable.name for variable in caller["vars_in_trace"]}
    for argument in ("var_names", "sample_vars"):
        if caller.get(argument):
            names.update(caller[argument])
    return caller["model"], names
