"""`fit`: the short way in."""

import inspect
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm

from pymc_blocknngp import budgets
from pymc_blocknngp.arguments import as_count, as_generator
from pymc_blocknngp.bridge.compat import Trace
from pymc_blocknngp.cluster.sources import Source, source_of
from pymc_blocknngp.datasets.columns import Roles, fitted_columns
from pymc_blocknngp.datasets.dataset import Dataset, warn_of_degrees, warn_of_raw_offset
from pymc_blocknngp.engines.inla import CHAINS, inla_trace
from pymc_blocknngp.engines.mcmc import sample_collapsed, sample_full
from pymc_blocknngp.engines.trace import traced_variables
from pymc_blocknngp.families.catalogue import FAMILIES
from pymc_blocknngp.formulas.formula import Formula
from pymc_blocknngp.formulas.spelling import from_r, quote_columns
from pymc_blocknngp.graph.blockgraph import BlockGraph
from pymc_blocknngp.regression.model import COVARIANCES, Specification, build_model, choose_form, default_graph
from pymc_blocknngp.regression.pilot import pilot_scale
from pymc_blocknngp.regression.priors import Prior, default_priors
from pymc_blocknngp.results.result import Fit
from pymc_blocknngp.results.sharded_fit import ShardedFit
from pymc_blocknngp.structure.reading import read_model
from pymc_blocknngp.tables.containers import GEOMETRY, with_geometry
from pymc_blocknngp.tables.labels import warn_of_near_labels

METHODS = ("inla", "nuts", "collapsed", "full")


def fit(
    formula: str, data: Any, *, sites: Sequence[str] | None = None, family: str = "gaussian", method: str = "inla",
    cov: Any = "matern12", lonlat: bool = False, time: str | None = None, offset: str | None = None,
    trials: str | None = None, groups: str | Sequence[str] | None = None, noise_sd: str | None = None,
    graph: BlockGraph | None = None, priors: Mapping[str, Any] | None = None, draws: int | None = None,
    random_seed: Any = None, progressbar: bool = True, client: Any = None,
) -> Fit:  # fmt: skip
    """Fit a regression with a spatial field, and return its full posterior.

    Parameters
    ----------
    formula : str
        Such as ``"log(zinc) ~ sqrt(dist) + C(soil)"``, in formulaic's syntax.
    data : pandas, Polars, GeoPandas or Dask table
        Rows whose response is missing are left out, with a warning.
    sites : list of str
        The coordinate columns. A GeoDataFrame's points and CRS are used if this is not given.
    family : str
        "gaussian"; "gamma", "poisson", "negative_binomial" or "zero_inflated_poisson", with a log link;
        "bernoulli" or "binomial", with a logit link.
    method : {"inla", "nuts", "collapsed", "full"}
    cov : str, pm.gp.cov object or function
        "matern12" (exponential), "matern32", "matern52", "matern" (smoothness ``nu`` is estimated) or
        "spherical". Or a covariance of your own, whose parameters are numbers or ``.dist()`` variables,
        or a function that makes one, with its priors, inside the model.
    lonlat : bool
        ``sites`` are longitude and latitude in degrees. The lengthscale is then in km.
    time : str, optional
        A column of numbers, datetimes, periods or ISO 8601 text, which adds a ``time_lengthscale``: in days for dates.
    offset : str, optional
        A column added to the predictor, on the link scale: the logarithm of an exposure, say.
    trials : str, optional
        The binomial family's column of trials.
    groups : str or list of str, optional
        Columns of labels. Each adds Normal effects ``{name}_effect``, with sd ``{name}_sd``.
    noise_sd : str, optional
        A column of known measurement sds, whose squares are added to the Gaussian family's nugget.
    graph : BlockGraph, optional
        On the data's sites. By default one is chosen by the family and the size.
    priors : dict, optional
        Such as ``{"lengthscale": pm.Gamma.dist(2, 1)}``. The result's repr shows the defaults.
    draws : int, optional
        In each chain: 500 for INLA's four, and 1,000 for the other methods.
    random_seed, progressbar
        As in ``pm.sample``.
    client : dask.distributed.Client, optional
        Run INLA on its workers. With a Dask DataFrame, no process ever holds all the rows.

    Examples
    --------
    >>> result = fit("FCH ~ PTC", data, sites=["x", "y"])
    >>> result.summary()
    >>> result.predict(new_data)
    """
    for argument, name in (("time", time), ("offset", offset), ("trials", trials), ("noise_sd", noise_sd)):
        if name is not None and not isinstance(name, str | int):
            raise _not_a_name(argument, name)
    _check_choices(formula, family, method, cov, trials, noise_sd)
    draws = (500 if method == "inla" else 1000) if draws is None else as_count(draws, "draws", 1)
    if client is not None and method != "inla":
        raise ValueError('client= is for method="inla"')
    source = source_of(data, client)
    features = {f'family="{family}"': family != "gaussian", "groups=": groups is not None, "graph=": graph is not None}
    source.check_supports([name for name, is_used in features.items() if is_used])
    roles = Roles(formula, family, sites, lonlat, None, time, None, offset, trials, noise_sd, groups)  # type: ignore[arg-type]
    dataset = _read(source, data, roles, _callers_functions())
    specification = _specify(dataset, cov, priors, method, graph)
    model = build_model(dataset, specification)
    trace = _sample(source, dataset, model, specification, draws, random_seed, progressbar)
    if source.placed is not None:
        return ShardedFit(specification, model, trace, source.placed)
    return Fit(dataset, specification, model, trace)


def _read(source: Source, data: Any, roles: Roles, functions: dict[str, Any]) -> Dataset:
    """The checked rows, with warnings of what looks like a slip."""
    if roles.sites is None:
        source.table, lonlat = (
            with_geometry(source.table, data),
            roles.lonlat or bool(data.crs and data.crs.is_geographic),
        )
        roles = roles._replace(sites=list(GEOMETRY), crs=data.crs and data.crs.to_wkt(), lonlat=lonlat)
    table = source.table
    names, groups = _as_names(roles.sites, "sites", table), _as_names(roles.groups, "groups", table)
    if not names or not all(isinstance(name, str) for name in names) or (roles.lonlat and len(names) != 2):
        raise ValueError(f"sites must be a list of column names, [longitude, latitude] with lonlat=True; got {names!r}")
    if not roles.lonlat:
        warn_of_degrees(names)
    parsed = Formula(from_r(quote_columns(roles.formula, table.columns), table.columns, functions), functions)
    roles = roles._replace(formula=parsed.text, sites=names, groups=groups, lonlat=bool(roles.lonlat))
    table = source.rows(parsed, [*names, roles.time, roles.offset, roles.noise_sd])
    dataset = Dataset(*fitted_columns(table, roles, parsed), parsed)
    warn_of_raw_offset(dataset)
    warn_of_near_labels(dataset.levels)
    if left_out := source.left_out(dataset):
        warnings.warn(f"{left_out:,} row(s) with a missing response are left out of the fit", stacklevel=3)
    return dataset


def _specify(dataset: Dataset, cov: Any, priors: Any, method: str, graph: BlockGraph | None) -> Specification:
    """The priors, the form and the graph."""
    chosen = default_priors(dataset, cov)
    if unknown := [name for name in priors or {} if name not in chosen]:
        raise ValueError(f"priors has {unknown}, but this model's parameters are {list(chosen)}")
    chosen |= {name: Prior.of(dist, name) for name, dist in (priors or {}).items()}
    specification = Specification(cov, chosen, method, choose_form(dataset, method, graph), graph)  # type: ignore[arg-type]
    if graph is not None:
        return specification
    scale = None if dataset.roles.time is None else pilot_scale(dataset, specification)
    return specification._replace(graph=default_graph(dataset.rows.sites, specification.latent, scale))


def _not_a_name(argument: str, value: Any) -> TypeError:
    return TypeError(
        f"{argument}= takes column names, not values; got {type(value).__name__}. "
        "Put the values in the table, and give the name of their column"
    )


def _as_names(given: Any, argument: str, table: Any) -> list[str]:
    if given is None or isinstance(given, str):
        return [] if given is None else [given]
    if not np.iterable(given) or getattr(given, "ndim", 1) > 1 or hasattr(given, "compute"):
        raise _not_a_name(argument, given)
    names = [str(name) if isinstance(name, str) else name for name in given]
    if not all(isinstance(name, str | int) for name in names):
        raise _not_a_name(argument, given)
    is_vector = len(names) > 8 or len(set(names)) < len(names)
    if is_vector and any(name not in table.columns for name in names):
        raise _not_a_name(argument, given)
    return names


def _callers_functions() -> dict[str, Any]:
    """The functions that the caller of `fit` can see. Other names in a formula must be columns."""
    caller = inspect.stack(0)[2].frame
    names = caller.f_globals | dict(caller.f_locals)
    return {name: each for name, each in names.items() if callable(each)}


def _check_choices(formula: Any, family: str, method: str, cov: Any, trials: str | None, noise_sd: str | None) -> None:
    if not isinstance(formula, str):
        raise TypeError(f"formula must be text like 'y ~ x'; got {type(formula).__name__}")
    for name, value, allowed in (("family", family, FAMILIES), ("method", method, METHODS), ("cov", cov, COVARIANCES)):
        if not (value in allowed if isinstance(value, str) else name == "cov" and callable(value)):
            raise ValueError(f"{name} must be one of {list(allowed)}; got {value!r}")
    if (trials is not None) != (family == "binomial"):
        raise ValueError('family="binomial" needs trials=, and no other family takes it')
    if noise_sd is not None and family != "gaussian":
        raise ValueError('noise_sd= is for family="gaussian"')
    if method == "full" and family != "gaussian":
        raise ValueError('method="full" is for family="gaussian"; "inla", "collapsed" and "nuts" fit every family')


def _sample(
    source: Source, data: Dataset, model: pm.Model, specification: Specification, draws: int, random_seed: Any,
    progressbar: bool,
) -> Trace:  # fmt: skip
    method, names = specification.method, None
    if specification.latent and CHAINS * draws * len(specification.graph.sites) > budgets.STORED_FIELD:
        names = [each.name for each in model.unobserved_RVs if each.name not in ("w", "w_white")]
    options = {"model": model, "var_names": names, "random_seed": random_seed, "progressbar": progressbar}
    if method == "inla":
        wanted = traced_variables(model, names, CHAINS * draws)
        return inla_trace(*source.marginal(read_model(model), data, "builtin"), draws, wanted, random_seed, progressbar)
    if method != "nuts":
        return (sample_collapsed if method == "collapsed" else sample_full)(draws, **options)
    traced_variables(model, names, 2 * (draws + 1000))
    seed = int(as_generator(random_seed).integers(2**31))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*is faster on contiguous arrays")  # from PyTensor 2's own matrix product
        return pm.sample(draws, chains=2, cores=2, nuts_sampler="nutpie", **options | {"random_seed": seed})
