"""`fit`: the short way in."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

from pymc_blocknngp.arguments import as_count, as_generator
from pymc_blocknngp.cluster.sources import Source, source_of
from pymc_blocknngp.notices import keeps_warning_filters, warn
from pymc_blocknngp.process.graph.blockgraph import BlockGraph
from pymc_blocknngp.regression.datasets.columns import fitted_columns
from pymc_blocknngp.regression.datasets.dataset import Dataset
from pymc_blocknngp.regression.datasets.declaration import DISPERSION, Declaration, Formulas, Functions
from pymc_blocknngp.regression.datasets.georeference import crs_of_sites
from pymc_blocknngp.regression.datasets.roles import Roles
from pymc_blocknngp.regression.datasets.slips import (
    warn_of_degrees,
    warn_of_ordinal_response,
    warn_of_point_pattern,
    warn_of_raw_offset,
)
from pymc_blocknngp.regression.families.catalogue import family_with_link
from pymc_blocknngp.regression.families.family import MEAN, Family
from pymc_blocknngp.regression.modelling.choices import check_fields, is_latent, with_graphs
from pymc_blocknngp.regression.modelling.local_sd import with_local_variance
from pymc_blocknngp.regression.modelling.model import build_model
from pymc_blocknngp.regression.modelling.options import (
    as_column_names,
    check_choices,
    check_column_names,
    check_combination,
)
from pymc_blocknngp.regression.modelling.pilot import pilot_scales
from pymc_blocknngp.regression.modelling.sampling import SamplingOptions, sample
from pymc_blocknngp.regression.priors import with_given
from pymc_blocknngp.regression.results.result import Fit
from pymc_blocknngp.regression.results.sharded_fit import ShardedFit
from pymc_blocknngp.regression.tables.containers import GEOMETRY, has_geometry, with_geometry
from pymc_blocknngp.regression.tables.labels import warn_of_near_labels
from pymc_blocknngp.regression.terms.field import Field
from pymc_blocknngp.regression.terms.specification import Specification

_INLA_DRAWS = 500  # in each of four chains; they are independent, so fewer serve
_MCMC_DRAWS = 1000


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
    link: str | None = None,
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
    link : str, optional
        In place of the family's own. "softplus" suits any family with a log link, and is linear above an estimated
        ``knee``, which keeps totals from running high. "probit" and "cloglog" suit binary and binomial data. "poisson"
        makes "hurdle_gamma" or "hurdle_lognormal" the Poisson-link delta model.

    Examples
    --------
    >>> result = fit("FCH ~ PTC", data, sites=["x", "y"])
    >>> result.summary()
    >>> result.predict(new_data)
    """
    check_column_names(time=time, offset=offset, trials=trials, noise_sd=noise_sd)
    check_choices(family, method, backend, approximation)
    chosen_family = family_with_link(family, link)
    check_combination(chosen_family, method, trials, noise_sd, client)
    if draws is None:
        draws = _INLA_DRAWS if method == "inla" else _MCMC_DRAWS
    draws = as_count(draws, "draws", 1)
    source = source_of(data, client)
    named_fields = _named_fields(fields, cov, time, graph)
    _check_distributable(source, client, chosen_family, named_fields, groups=groups, graph=graph, fields=fields)

    roles = _roles(source, data, sites, groups, lonlat, has_fields=bool(named_fields))
    formulas = Formulas.read(formula, chosen_family, source.table.columns, _callers_functions())
    crs = roles.crs or crs_of_sites(source.table, data, roles)
    roles = roles._replace(crs=crs, offset=offset, trials=trials, noise_sd=noise_sd)
    dataset = _read_rows(source, Declaration(formulas, chosen_family, named_fields, roles))

    check_fields(dataset)
    all_priors = with_given(dataset.default_priors(), priors or {})
    specification = Specification(all_priors, method, is_latent(dataset, method), {}, backend, approximation)
    specification = with_graphs(dataset, specification, pilot_scales(dataset, specification))
    specification, start = with_local_variance(dataset, specification)

    model = build_model(dataset, specification)
    options = SamplingOptions(draws, as_generator(random_seed), progressbar, start)
    trace = sample(dataset, specification, model, source.marginal, options)
    if source.placed is not None:
        return ShardedFit(specification, model, trace, source.placed)
    return Fit(dataset, specification, model, trace, source.table.index, source.table)


def _named_fields(fields: Any, cov: Any, time: str | None, graph: BlockGraph | None) -> dict[str, Field]:
    """Return the user's fields, or else the default one, which has the name ""."""
    if fields is None:
        return {"": Field(str(cov) if isinstance(cov, str) else cov, time=time, graph=graph)}
    is_given = {"cov=": cov is not _MATERN12, "time=": time is not None, "graph=": graph is not None}
    clashes = [argument for argument in is_given if is_given[argument]]
    if clashes:
        raise ValueError(
            f"fields= cannot go with {' or '.join(clashes)}, which describe the default field; give bn.Field those"
        )
    if not isinstance(fields, Mapping) or not all(isinstance(field, Field) for field in fields.values()):
        raise TypeError(f'fields must be a dict such as {{"space": bn.Field()}}; got {fields!r}')
    bad_names = [name for name in fields if not isinstance(name, str) or not name or "/" in name or "::" in name]
    if bad_names:
        raise ValueError(f"the names of fields must be text, with no slash or double colon; got {bad_names}")
    return dict(fields)


def _check_distributable(
    source: Source, client: Any, family: Family, named_fields: Mapping[str, Field], **arguments: object
) -> None:
    """Refuse a family, or any of these `arguments` that was given, if it needs rows that are spread over a cluster."""
    covariances = [field.cov for field in named_fields.values()]
    if client is not None and family.noise is not None and covariances == ["flexible"]:
        raise ValueError('client= does not take cov="flexible", whose local sd needs all the rows on one machine')
    features = [f"{name}=" for name, value in arguments.items() if value is not None]
    if family.noise is None:
        features.append(f'family="{family.name}"')
    source.check_supports(features)


def _roles(source: Source, data: Any, sites: Any, groups: Any, lonlat: bool, has_fields: bool) -> Roles:
    """Return the checked coordinates and groups. With no `sites`, the source's table gains the data's points."""
    crs = None
    if sites is None and (has_fields or has_geometry(data)):
        source.table = with_geometry(source.table, data)
        sites = list(GEOMETRY)
        if data.crs:
            crs = data.crs.to_wkt()
            lonlat = lonlat or data.crs.is_geographic
    names = as_column_names(sites, "sites", source.table)
    group_names = as_column_names(groups, "groups", source.table)
    are_names = all(isinstance(name, str) for name in names)
    if (has_fields and not names) or not are_names or (lonlat and len(names) != 2):
        raise ValueError(f"sites must be a list of column names, [longitude, latitude] with lonlat=True; got {names!r}")
    if has_fields and not lonlat:
        warn_of_degrees(names)
    return Roles(sites=names, lonlat=bool(lonlat), crs=crs, groups=group_names)


def _read_rows(source: Source, declaration: Declaration) -> Dataset:
    """Return the checked rows, with warnings of what looks like a slip."""
    roles = declaration.roles
    table = source.rows(declaration.formulas, [*roles.sites, *declaration.time_columns, roles.offset, roles.noise_sd])
    dataset = Dataset(declaration, *fitted_columns(table, declaration))
    features = [f"the term {term.label!r}" for term in dataset.predictors[MEAN].formula_terms]
    if DISPERSION in dataset.predictors:
        features.append("a formula for the nugget")
    source.check_supports(features)
    declaration.family.check_spread(dataset.y, dataset.label, bool(declaration.fields))
    warn_of_raw_offset(dataset)
    warn_of_ordinal_response(dataset, table)
    if declaration.fields:
        warn_of_point_pattern(dataset)
    warn_of_near_labels(dataset.encoder.levels)
    missing_count = source.left_out(dataset)
    if missing_count:
        warn(f"{missing_count:,} row(s) with a missing response are left out of the fit")
    return dataset


def _callers_functions() -> Functions:
    """Return the functions that the caller of `fit` can see. Other names in a formula must be columns."""
    caller = inspect.stack(0)[3].frame  # past this function, `fit` and its decorator
    names = caller.f_globals | dict(caller.f_locals)
    return {name: value for name, value in names.items() if callable(value)}
