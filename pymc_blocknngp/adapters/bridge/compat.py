"""Where PyMC 5 and PyMC 6 differ, and every use of a private name or habit of theirs."""

import contextlib
import importlib
import inspect
import itertools
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.distribution import _support_point
from pymc.distributions.shape_utils import _change_dist_size
from pymc.logprob.abstract import _logprob
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.utils import rewrite_graph

from pymc_blocknngp.notices import ignored_warnings

PYMC6 = int(pm.__version__.split(".")[0]) >= 6

IfElse = type(pytensor.ifelse(pt.iscalar(), pt.dscalar(), pt.dscalar()).owner.op)  # its module moved in PyTensor 3.4

CALLING = threading.RLock()  # a PyTensor function keeps its arguments in storage that threads would share

register_logp, register_support_point, register_resize = (
    _logprob.register,
    _support_point.register,
    _change_dist_size.register,
)

Trace = Any  # an xarray.DataTree under PyMC 6, an arviz.InferenceData under PyMC 5


class DifferentiableOp(Op):
    """An Op that defines `pullback`, which PyTensor 2 knows as `L_op`."""

    if not PYMC6:

        def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
            return self.pullback(inputs, outputs, cotangents)


class PrintedAsBlockNNGP:
    """Gives a random variable's Op the names by which PyMC shows it, as text and in LaTeX."""

    _print_name = ("BlockNNGP", "\\operatorname{BlockNNGP}")


def distribution_name(op: Op) -> str:
    return getattr(op, "_print_name", [str(op)])[0]


class PlainStep(BlockedStep):
    """A step method with only the state that every step has."""

    _state_class = StepMethodState


def factor_list(cov_func: Any) -> list[Any]:
    """The terms of a `pm.gp.cov.Add`, or the factors of a `Prod`."""
    return cov_func._factor_list


def register_numba(op_type: type, build: Callable[[Any], tuple[Callable[..., Any], str]]) -> None:
    """Run an Op natively in the Numba back end. `build(op)` gives a function and the key of its cache."""
    from pytensor.link.numba.dispatch import basic

    @basic.register_funcify_and_cache_key(op_type)
    def funcify(op: Any, node: Any = None, **kwargs: Any) -> Any:
        function, key = build(op)
        # Cached code imports its function's module by name, so it must not outlive a move of the file.
        return basic.numba_njit(function), f"{function.__module__.replace('.', '_')}_{key}"


class _ByReference:
    """Stands in for an Op and its node. Numba pickles what object mode calls, and keeps a dozen copies in its code.

    An Op may hold gigabytes, so this is pickled as a number, which is good while the compiled function lives.
    """

    def __init__(self, op: Op, node: Apply) -> None:
        self.op, self.node, self.number = op, node, next(_NUMBERS)
        self.outputs, self.dprint = node.outputs, node.dprint
        _LIVING[self.number] = self

    def perform(self, _: object, inputs: Any, outputs: Any) -> None:
        self.op.perform(self.node, inputs, outputs)

    def __reduce__(self) -> tuple[Any, ...]:
        return _living, (self.number,)


_LIVING: weakref.WeakValueDictionary[int, _ByReference] = weakref.WeakValueDictionary()
_NUMBERS = itertools.count()


def _living(number: int) -> _ByReference:
    return _LIVING[number]


def register_object_mode(op_type: type) -> None:
    """Let the Numba back end call an Op's `perform`, without the warning that it does."""
    from pytensor.link.numba.dispatch import basic

    @basic.register_funcify_and_cache_key(op_type)
    def funcify(op: Any, node: Any = None, **kwargs: Any) -> Any:
        stand_in = _ByReference(op, node)
        with ignored_warnings():
            return basic.generate_fallback_impl(stand_in, stand_in), None


@contextlib.contextmanager
def double_precision() -> Iterator[None]:
    """Build graphs in float64, whatever PyTensor's default. PyMC would also cut counts to 16 bits under float32."""
    is_set = pytensor.config.floatX == "float64"
    with contextlib.nullcontext() if is_set else pytensor.config.change_flags(floatX="float64"):
        yield


def observe(model: Any, rv: Any, name: str, data: np.ndarray, dims: Any) -> None:
    """Register an observed variable with just these data. PyMC would wrap whole numbers round at 2³¹."""
    model.register_rv(rv, name, observed=data, dims=dims)
    del model.values_to_rvs[model.rvs_to_values[rv]]
    value = rv.tag.observations = model.rvs_to_values[rv] = pt.constant(data, name=name, dtype=rv.dtype)
    model.values_to_rvs[value] = rv


def cholesky_or_nan(matrix: Any) -> Any:
    return pt.linalg.cholesky(matrix, **({} if PYMC6 else {"on_error": "nan", "check_finite": False}))


def standard_normal(rng: Any, size: Any) -> tuple[Any, Any]:
    """The next state of a symbolic generator, and its draws."""
    if PYMC6:
        return pt.random.normal(size=size, rng=rng, return_next_rng=True)
    return tuple(pt.random.normal(size=size, rng=rng).owner.outputs)


def group(idata: Trace, name: str) -> xr.Dataset | None:
    """One group of a trace, or None. A bare Dataset counts as a posterior."""
    if isinstance(idata, xr.Dataset):
        return idata if name == "posterior" else None
    if isinstance(idata, xr.DataTree):
        if name in idata.children:
            return idata.children[name].to_dataset()
        return idata.to_dataset() if name == idata.name == "posterior" else None
    if not hasattr(idata, "groups"):
        raise TypeError(f"idata must be what pm.sample returns; got {type(idata).__name__}")
    return idata[name] if name in idata.groups() else None


def _arviz() -> Any:
    """Imported on first use: PyMC 6 does not import it, and it would add a second or two to every start."""
    return importlib.import_module("arviz")


def new_trace(groups: dict[str, xr.Dataset]) -> Trace:
    """The kind of object that `pm.sample` returns."""
    return xr.DataTree.from_dict(groups) if PYMC6 else _arviz().InferenceData(**groups)


def groups_of(idata: Trace) -> dict[str, xr.Dataset]:
    return {name: group(idata, name) for name in (idata.children if isinstance(idata, xr.DataTree) else idata.groups())}  # type: ignore[misc]


def set_group(idata: Trace, name: str, dataset: xr.Dataset) -> None:
    if isinstance(idata, xr.DataTree):
        idata[name] = xr.DataTree(dataset)
    else:
        idata.extend(new_trace({name: dataset}), join="right")


def _untied(log_likelihood: np.ndarray) -> xr.Dataset:
    """Values of shape (draws, observations) as a trace's group, moved by up to 1e-9 so that none are equal.

    ArviZ 1 raises an error if an observation's largest importance weights are all the same.
    """
    nudges = np.linspace(-1e-9, 1e-9, len(log_likelihood))[:, None]
    return xr.Dataset({"y": (("chain", "draw", "observation"), (log_likelihood + nudges)[None])})


def _loo(log_likelihood: np.ndarray) -> Any:
    """ArviZ's result for independent draws. Callers give their own warning about Pareto shapes."""
    values = _untied(log_likelihood)
    with ignored_warnings():
        return _arviz().loo(new_trace({"posterior": values, "log_likelihood": values}), pointwise=True, reff=1.0)


def smoothed_loo(log_likelihood: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """ArviZ's leave-one-out log densities and Pareto shapes, for values of shape (draws, observations)."""
    found = _loo(log_likelihood)
    return np.asarray(found.elpd_i if PYMC6 else found.loo_i), np.asarray(found.pareto_k)


def compare_by_loo(log_likelihoods: dict[str, np.ndarray]) -> tuple[Any, dict[str, np.ndarray]]:
    """ArviZ's table of models, and each one's Pareto shapes, from values of shape (draws, observations)."""
    found = {name: _loo(values) for name, values in log_likelihoods.items()}
    table = _arviz().compare(found, **({"round_to": "none"} if PYMC6 else {}))
    return table, {name: np.asarray(each.pareto_k) for name, each in found.items()}


def running_posterior_predictive() -> tuple[Any, Trace | None, set[str]] | None:
    """The model, trace and redrawn variables of the `pm.sample_posterior_predictive` that is calling us.

    PyMC draws a variable from its prior, silently, if it is missing from the trace or its data have
    changed. It gives an Op no sign of this, so the caller's frame is the only place to learn of it.
    """
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == "sample_posterior_predictive" and "volatile_basic_rvs" in frame.f_locals:
            local = frame.f_locals
            return local["model"], local["idata"], {variable.name for variable in local["volatile_basic_rvs"]}
        frame = frame.f_back
    return None


def compiling_posterior_predictive() -> tuple[Any, set[str]] | None:
    """The model of the `pm.sample_posterior_predictive` that is compiling a graph, and the variables that it either
    finds in the trace or was told to draw. As above, only its frame can tell.
    """
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == "sample_posterior_predictive" and "vars_in_trace" in frame.f_locals:
            local = frame.f_locals
            names = {variable.name for variable in local["vars_in_trace"]}
            return local["model"], names.union(local.get("var_names") or (), local.get("sample_vars") or ())
        frame = frame.f_back
    return None


@node_rewriter([pt.log1p])
def _log_of_failure(fgraph: Any, node: Any) -> list[Any] | None:
    """log1p(−1 × sigmoid(x)) as −softplus(x). PyMC 5 and 6.0 leave it, and its gradient is NaN for a large x."""
    product = node.inputs[0].owner
    if product is None or product.op != pt.mul or len(product.inputs) != 2:
        return None
    factor, chance = product.inputs
    is_minus_one = isinstance(factor, Constant) and np.all(factor.data == -1)
    if not is_minus_one or chance.owner is None or chance.owner.op != pt.sigmoid:
        return None
    stable = -pt.softplus(chance.owner.inputs[0])
    return [stable] if stable.type == node.outputs[0].type else None


def stabilised(graph: Any) -> Any:
    """PyMC's rewrites before a gradient. PyTensor 2 would apply one of them without end to a derivative's zeros."""
    if PYMC6:
        graph = pm.pytensorf.rewrite_pregrad(graph)
    else:
        graph = rewrite_graph(graph, include=("canonicalize", "stabilize"), exclude=("local_zero_div",))
    return rewrite_graph(graph, include=(), custom_rewrite=in2out(_log_of_failure))
