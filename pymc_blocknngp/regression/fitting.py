"""`fit`: the short way in."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pymc_blocknngp.arguments import as_count
from pymc_blocknngp.cluster.sources import Source, source_of
from pymc_blocknngp.inference.engines.approximation import check_approximation
from pymc_blocknngp.inference.marginal.choice import check_backend
from pymc_blocknngp.notices import keeps_warning_filters, warn
from pymc_blocknngp.process.graph.blockgraph import BlockGraph
from pymc_blocknngp.regression.datasets.columns import Roles, fitted_columns
from pymc_blocknngp.regression.datasets.dataset import Dataset
from pymc_blocknngp.regression.datasets.georeference import crs_of_sites
from pymc_blocknngp.regression.datasets.slips import (
    check_positive_spread,
    warn_of_degrees,
    warn_of_ordinal_response,
    warn_of_point_pattern,
    warn_of_raw_offset,
)
from pymc_blocknngp.regression.families.catalogue import FAMILIES
from pymc_blocknngp.regression.formulas.lists import Formulas
from pymc_blocknngp.regression.modelling.choices import check_fields, is_latent, with_graphs
from pymc_blocknngp.regression.modelling.defaults import default_priors, with_given
from pymc_blocknngp.regression.modelling.field import Field
from pymc_blocknngp.regression.modelling.model import build_model
from pymc_blocknngp.regression.modelling.pilot import pilot_scales, with_local_variance
from pymc_blocknngp.regression.modelling.sampling import METHODS, sample
from pymc_blocknngp.regression.modelling.specification import Specification
from pymc_blocknngp.regression.results.result import Fit
from pymc_blocknngp.regression.results.sharded_fit import ShardedFit
from pymc_blocknngp.regression.tables.containers import GEOMETRY, has_geometry, with_geometry
from pymc_blocknngp.regression.tables.labels import warn_of_near_labels


class _Default(str):
    """A default that can be told from the same text given on purpose."""


_MATERN12 = _Default("matern12")


@keeps_warning_filters
def fit(
    formula: str | Sequence[str], data: Any, *, sites: Sequence[str] | None = None, family: str = "gaussian",
    method: str = "inla", cov: Any = _MATERN12, lonlat: bool = False, time: str | None = None,
    offset: str | None = None, trials: str | None = None, groups: str | Sequence[str] | None = None,
    noise_sd: str | None = None, graph: BlockGraph | None = None, priors: Mapping[str, Any] | None = None,
    draws: int | None = None, random_seed: Any = None, progressbar: bool = True, client: Any = None,
    fields: Mapping[str, Field] | None = None, backend: str = "auto", approximation: str = "auto",
) -> Fit:  # fmt: skip
    """Fit a regression with spatial fields, and return its full posterior.

    Parameters
    ----------
    formula : str or list of str
        Such as ``"log(zinc) ~ s(dist) + C(soil) + (1 | lab) + offset(log(mass))"``. Later formulas of a list model a
        hurdle's presence, ``"presence ~ depth"``, or the logarithm of the dispersion, ``"nugget ~ C(instrument)"``.
    data : pandas, Polars, GeoPandas or Dask table
        Rows whose response is missing are left out, with a warning.
    sites : list of str
        The coordinate columns. A GeoDataFrame's points and CRS are used if this is not given.
    family : str
        "gaussian" or "student_t"; with a log link "gamma", "lognormal", "tweedie", "poisson", "negative_binomial",
        "zero_inflated_poisson", "hurdle_gamma", "hurdle_lognormal" or "hurdle_negative_binomial"; with a logit link
        "bernoulli", "binomial", "beta" or "beta_binomial".
    method : {"inla", "nuts", "collapsed", "full"}
    cov : str, pm.gp.cov object or function
        "matern12" (exponential), "matern32", "matern52", "matern" (smoothness ``nu`` is estimated), "spherical" or
        "flexible": a long and a short scale, with a local sd for Gaussian data. Or a covariance of your own, whose
        parameters are numbers or ``.dist()`` variables, or a function that makes one, with its priors, in the model.
    lonlat : bool
        ``sites`` are longitude and latitude in degrees. The lengthscale is then in km.
    time : str, optional
        A column of numbers, datetimes, periods or ISO 8601 text, which adds a ``time_lengthscale``: in days for dates.
    offset : str, optional
        A column added to the predictor, on the link scale: the logarithm of an exposure, say.
    trials : str, optional
        The binomial and beta-binomial families' column of trials.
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
    fields : dict of Field, optional
        The fields by name, in place of the one that ``cov``, ``time`` and ``graph`` describe. ``{}`` fits none.
        Each part of a hurdle gets its own, and those of the presence are named ``presence_{name}``.
    backend : str
        As in `collapse`.
    approximation : str
        As in `sample_inla`.

    Examples
    --------
    >>> result = fit("FCH ~ PTC", data, sites=["x", "y"])
    >>> result.summary()
    >>> result.predict(new_data)
    """
    for argument, name in (("time", time), ("offset", offset), ("trials", trials), ("noise_sd", noise_sd)):
        if name is not None and not isinstance(name, str | int):
            raise _not_a_name(argument, name)
    names = {"time": time, "offset": offset, "trials": trials, "noise_sd": noise_sd}
    _check_choices(family, method, backend, client, **names)
    check_approximation(approximation)
    draws = (500 if method == "inla" else 1000) if draws is None else as_count(draws, "draws", 1)
    source, chosen = source_of(data, client), _named_fields(fields, cov, time, graph)
    asked = {"groups=": groups, "graph=": graph, "fields=": fields, f'family="{family}"': family != "gaussian" or None}
    if client is not None and family == "gaussian" and [each.cov for each in chosen.values()] == ["flexible"]:
        raise ValueError('client= does not take cov="flexible", whose local sd needs all the rows on one machine')
    source.check_supports([name for name, value in asked.items() if value is not None])
    roles = Roles("", family, sites, lonlat, None, time, None, offset, trials, noise_sd, groups)  # type: ignore[arg-type]
    dataset = _read(source, data, formula, roles, chosen, _callers_functions())
    specification, start = _specify(dataset, chosen, priors or {}, method, backend, approximation)
    model = build_model(dataset, specification)
    trace = sample(dataset, specification, model, source.marginal, draws, random_seed, progressbar, start)
    if source.placed is not None:
        return ShardedFit(specification, model, trace, source.placed)
    return Fit(dataset, specification, model, trace, source.table.index, source.table)


def _named_fields(fields: Any, cov: Any, time: str | None, graph: BlockGraph | None) -> dict[str, Field]:
    if fields is None:
        return {"": Field(str(cov) if isinstance(cov, str) else cov, time=time, graph=graph)}
    given = {"cov": cov is not _MATERN12, "time": time is not None, "graph": graph is not None}
    if both := [f"{name}=" for name, is_given in given.items() if is_given]:
        raise ValueError(
            f"fields= cannot go with {' or '.join(both)}, which describe the default field; give bn.Field those"
        )
    if not isinstance(fields, Mapping) or not all(isinstance(each, Field) for each in fields.values()):
        raise TypeError(f'fields must be a dict such as {{"space": bn.Field()}}; got {fields!r}')
    if odd := [name for name in fields if not isinstance(name, str) or not name or "/" in name or "::" in name]:
        raise ValueError(f"the names of fields must be text, with no slash or double colon; got {odd}")
    return dict(fields)


def _read(
    source: Source, data: Any, formula: Any, roles: Roles, fields: dict[str, Field], functions: dict[str, Any]
) -> Dataset:
    """The checked rows, with warnings of what looks like a slip."""
    if roles.sites is None and (fields or has_geometry(data)):
        source.table = with_geometry(source.table, data)
        lonlat = roles.lonlat or bool(data.crs and data.crs.is_geographic)
        roles = roles._replace(sites=list(GEOMETRY), crs=data.crs and data.crs.to_wkt(), lonlat=lonlat)
    table = source.table
    names, groups = _as_names(roles.sites, "sites", table), _as_names(roles.groups, "groups", table)
    if (fields and not names) or not all(isinstance(e, str) for e in names) or (roles.lonlat and len(names) != 2):
        raise ValueError(f"sites must be a list of column names, [longitude, latitude] with lonlat=True; got {names!r}")
    if fields and not roles.lonlat:
        warn_of_degrees(names)
    parsed = Formulas.read(formula, FAMILIES[roles.family], table.columns, functions)
    times: dict[str, str | None] = {each.time: None for each in fields.values() if each.time is not None}
    roles = roles._replace(
        formula=parsed.text, others=parsed.others, sites=names, groups=groups, lonlat=bool(roles.lonlat), times=times,
        multipliers=list(dict.fromkeys(each.by for each in fields.values() if each.by is not None)),
        copies=[name for name in times if all(each.dynamics == "iid" for each in fields.values() if each.time == name)],
    )  # fmt: skip
    roles = roles._replace(crs=roles.crs or crs_of_sites(table, data, roles))
    rows = source.rows(parsed, [*names, *times, roles.offset, roles.noise_sd])
    columns, roles = fitted_columns(rows, roles, parsed)
    dataset = Dataset(columns, roles, parsed)
    terms = dataset.rows.predictors
    features = [f"the term {label!r}" for label in (*terms["mean"].smooths, *terms["mean"].groups)]
    source.check_supports(features + ["a formula for the nugget"] * ("dispersion" in terms))
    check_positive_spread(dataset, bool(fields))
    warn_of_raw_offset(dataset)
    warn_of_ordinal_response(dataset, rows)
    if fields:
        warn_of_point_pattern(dataset)
    warn_of_near_labels(dataset.levels)
    if left_out := source.left_out(dataset):
        warn(f"{left_out:,} row(s) with a missing response are left out of the fit")
    return dataset


def _specify(
    data: Dataset, fields: dict[str, Field], priors: Mapping[str, Any], method: str, backend: str, approximation: str
) -> tuple[Specification, dict[str, np.ndarray]]:
    """The priors, the form, the graphs and any local sd; and a start for the engine, if that took a pilot fit."""
    check_fields(data, fields)
    chosen = with_given(default_priors(data, fields), priors)
    specification = Specification(fields, chosen, method, is_latent(data, fields, method), {}, backend, approximation)
    return with_local_variance(data, with_graphs(data, specification, pilot_scales(data, specification)))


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
    caller = inspect.stack(0)[3].frame  # past this function, `fit` and its decorator
    names = caller.f_globals | dict(caller.f_locals)
    return {name: each for name, each in names.items() if callable(each)}


def _check_choices(family: str, method: str, backend: str, client: Any, **names: Any) -> None:
    for argument, value in names.items():
        if not isinstance(value, str | int | None):
            raise _not_a_name(argument, value)
    for name, value, allowed in (("family", family, FAMILIES), ("method", method, METHODS)):
        if not isinstance(value, str) or value not in allowed:
            raise ValueError(f"{name} must be one of {list(allowed)}; got {value!r}")
    check_backend(backend)
    if (names["trials"] is not None) != FAMILIES[family].has_trials:
        raise ValueError('family="binomial" needs trials=, as does "beta_binomial", and no other family takes it')
    if names["noise_sd"] is not None and family != "gaussian":
        raise ValueError('noise_sd= is for family="gaussian"')
    if method == "full" and family != "gaussian":
        raise ValueError('method="full" is for family="gaussian"; "inla", "collapsed" and "nuts" fit every family')
    if client is not None and method != "inla":
        raise ValueError('client= is for method="inla"')
