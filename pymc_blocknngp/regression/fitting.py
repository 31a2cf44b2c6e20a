"""`fit`: the short way in."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import pymc as pm

from pymc_blocknngp.adapters.bridge.compat import Trace
from pymc_blocknngp.arguments import as_count, as_generator
from pymc_blocknngp.cluster.sources import Source, source_of
from pymc_blocknngp.notices import keeps_warning_filters
from pymc_blocknngp.process.graph.blockgraph import BlockGraph
from pymc_blocknngp.regression.datasets.declaration import Functions
from pymc_blocknngp.regression.datasets.embedded_fields import embed_fields
from pymc_blocknngp.regression.datasets.responses import Response
from pymc_blocknngp.regression.datasets.slips import blaming_weights
from pymc_blocknngp.regression.datasets.study import Data
from pymc_blocknngp.regression.families.family import Family
from pymc_blocknngp.regression.modelling.choices import check_fields, is_latent, with_graphs
from pymc_blocknngp.regression.modelling.local_sd import with_local_variance
from pymc_blocknngp.regression.modelling.model import build_model
from pymc_blocknngp.regression.modelling.options import check_choices, check_column_names, checked_family
from pymc_blocknngp.regression.modelling.pilot import pilot_scales
from pymc_blocknngp.regression.modelling.rotation import factor_axes
from pymc_blocknngp.regression.modelling.sampling import SamplingOptions, sample
from pymc_blocknngp.regression.modelling.short_range import warn_of_short_ranges
from pymc_blocknngp.regression.priors import for_each_response, with_given
from pymc_blocknngp.regression.reading import Setting, read_response, read_study, warn_of_missing
from pymc_blocknngp.regression.results.folds import GivenTable
from pymc_blocknngp.regression.results.joint_fit import JointFit
from pymc_blocknngp.regression.results.result import Fit
from pymc_blocknngp.regression.results.sharded_fit import ShardedFit
from pymc_blocknngp.regression.terms.areal import Areal, adjacency_of
from pymc_blocknngp.regression.terms.field import Field, check_sharing
from pymc_blocknngp.regression.terms.specification import Specification

_INLA_DRAWS = 500  # in each of four chains; they are independent, so fewer serve
_MCMC_DRAWS = 1000
_DISTRICT_DRAWS = 10_000_000  # districts × draws in a chain, which make a trace of 640 MB
_FEWEST_DRAWS = 50


class _Default(str):
    """A default that can be told from the same text given on purpose."""


_MATERN12 = _Default("matern12")


@keeps_warning_filters
def fit(
    formula: str | Sequence[str] | Mapping[str, Response], data: Any = None, *,
    sites: Sequence[str] | None = None, family: str = "gaussian",
    method: str = "inla", cov: Any = _MATERN12, lonlat: bool = False, time: str | None = None,
    offset: str | None = None, trials: str | None = None, groups: str | Sequence[str] | None = None,
    noise_sd: str | None = None, graph: BlockGraph | None = None, priors: Mapping[str, Any] | None = None,
    draws: int | None = None, random_seed: Any = None, progressbar: bool = True, client: Any = None,
    fields: Mapping[str, Field | Areal] | None = None, backend: str = "auto", approximation: str = "auto",
    link: str | None = None, shared: str | None = None,
) -> Fit:  # fmt: skip
    """Fit a regression with spatial fields, and return its full posterior.

    Parameters
    ----------
    formula : str, list of str, or dict of Response
        Such as ``"log(zinc) ~ s(dist) + C(soil) + (1 | lab) + offset(log(mass))"``. Later formulas of a list model a
        hurdle's presence, ``"presence ~ depth"``, or the logarithm of the dispersion, ``"nugget ~ C(instrument)"``.
        The left side may be ``censored(y, status)`` or ``weighted(y, w)``. A dict fits several responses together, by
        name; see `Response`.
    data : pandas, Polars, GeoPandas or Dask table
        Rows whose response is missing are left out, with a warning. Responses may bring their own tables instead.
    sites : list of str
        The coordinate columns. A GeoDataFrame's points and CRS are used if this is not given.
    family : str
        "gaussian" or "student_t"; with a log link "gamma", "lognormal", "weibull", "tweedie", "poisson",
        "negative_binomial", "zero_inflated_poisson", "hurdle_gamma", "hurdle_lognormal" or
        "hurdle_negative_binomial"; with a logit link "bernoulli", "binomial", "beta", "beta_binomial" or "ordinal".
    method : {"inla", "nuts", "collapsed", "full"}
        INLA is the fastest. "collapsed" runs MCMC on the hyperparameters, and is the next choice if INLA warns. "nuts"
        is exact for every family, and "full" for Gaussian data; both are slower.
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
        A column of known measurement sds, whose squares are added to the Gaussian family's nugget. A predicted
        observation has such an error too if its table has the column, and none otherwise.
    graph : BlockGraph, optional
        On the data's sites. By default one is chosen by the family and the size.
    priors : dict, optional
        Such as ``{"lengthscale": pm.Gamma.dist(2, 1)}``. The result's repr shows the defaults. With several
        responses, ``"zinc_nugget"`` sets one response's prior, and ``"nugget"`` that of all.
    draws : int, optional
        In each chain: 500 for INLA's four, and 1,000 for the other methods. INLA makes fewer for a map of more than
        20,000 districts.
    random_seed, progressbar
        As in ``pm.sample``.
    client : dask.distributed.Client, optional
        Run INLA on its workers. With a Dask DataFrame, no process ever holds all the rows.
    fields : dict of Field or Areal, optional
        The fields by name, in place of the one that ``cov``, ``time`` and ``graph`` describe. ``{}`` fits none.
        Each part of a hurdle gets its own, and those of the presence are named ``presence_{name}``.
    backend : {"auto", "builtin", "cholmod", "iterative"}
        How a field is integrated out. "builtin" and "cholmod" are exact, and "iterative" is faster for large data.
    approximation : {"auto", "laplace", "ep"}
        For a family other than the Gaussian. Expectation propagation ("ep") is slower than Laplace's approximation,
        and closer for presences and low counts. "auto" uses it where that matters.
    link : str, optional
        In place of the family's own. "softplus" suits any family with a log link, and is linear above an estimated
        ``knee``, which keeps totals from running high. "probit" and "cloglog" suit binary and binomial data. "poisson"
        makes "hurdle_gamma" or "hurdle_lognormal" the Poisson-link delta model.
    shared : str, optional
        For several responses: terms whose coefficients all of them have in common, such as ``"0 + C(year)"``.

    Examples
    --------
    >>> result = fit("FCH ~ PTC", data, sites=["x", "y"])
    >>> result.summary()
    >>> result.predict(new_data)
    """
    check_column_names(time=time, offset=offset, trials=trials, noise_sd=noise_sd)
    check_choices(method, backend, approximation)
    named_fields = _named_fields(fields, cov, time, graph)
    areas = {name: field for name, field in named_fields.items() if isinstance(field, Areal)}
    at_points = {name: field for name, field in named_fields.items() if isinstance(field, Field)}
    if draws is None:
        draws = _default_draws(method, areas)
    options = SamplingOptions(as_count(draws, "draws", 1), as_generator(random_seed), progressbar, start={})
    plan = Specification({}, method, latent=True, graphs={}, backend=backend, approximation=approximation)
    setting = Setting(at_points, sites, lonlat, offset, groups, method, _callers_functions(), areas)
    if isinstance(data, str):
        raise TypeError("data must be a pandas, Polars or GeoPandas table; got str")
    response = Response(formula, data, family=family, link=link, trials=trials, noise_sd=noise_sd)  # type: ignore[arg-type]

    if isinstance(formula, Mapping):
        if client is not None or method == "full":
            raise ValueError('several responses cannot be fitted with client= or method="full"')
        study, tables = read_study(formula, response, setting, shared)
        specification, model, trace = _posterior(study, plan, priors or {}, Source({}, client=None), options)
        given = {name: GivenTable(table.index, table) for name, table in tables.items()}
        return JointFit(study, specification, model, trace, given)

    if shared is not None:
        raise ValueError("shared= is for several responses; give fit a dict of bn.Response in place of the formula")
    check_sharing(setting.fields, responses=None)
    chosen_family = checked_family(response, method, client)
    source = source_of(data, client)
    _check_distributable(source, client, chosen_family, setting.fields, groups=groups, graph=graph, fields=fields)
    dataset = read_response(source, response, chosen_family, setting)
    warn_of_missing(source.left_out(dataset))
    specification, model, trace = _posterior(dataset, plan, priors or {}, source, options)
    if source.placed is not None:
        return ShardedFit(specification, model, trace, source.placed)
    return Fit(dataset, specification, model, trace, source.table.index, source.table)


def _posterior(
    data: Data, plan: Specification, priors: Mapping[str, Any], source: Source, options: SamplingOptions
) -> tuple[Specification, pm.Model, Trace]:
    """Choose the priors, the form and the graphs, which the `plan` lacks; build the model; and sample it."""
    check_fields(data, plan.method)
    embed_fields(data)
    defaults = data.default_priors()
    given = for_each_response(priors, defaults, [dataset.prefix for dataset in data.datasets])
    specification = plan._replace(
        priors=with_given(defaults, given), latent=is_latent(data, plan.method), axes=factor_axes(data)
    )
    specification = with_graphs(data, specification, pilot_scales(data, specification))
    specification, start = with_local_variance(data, specification)
    model = build_model(data, specification)
    with blaming_weights(data):
        trace = sample(data, specification, model, source.marginal, options._replace(start=start))
    if source.placed is None:  # a Dask table's data here are only a sample, whose sites lie further apart
        warn_of_short_ranges(data.outcomes(), trace)
    return specification, model, trace


def _default_draws(method: str, areas: Mapping[str, Areal]) -> int:
    """Return the draws in each chain. Every district's effect is kept in each, so a large map gets fewer."""
    if method != "inla":
        return _MCMC_DRAWS
    district_count = sum(len(adjacency_of(areal).labels) for areal in areas.values())
    return min(_INLA_DRAWS, max(_DISTRICT_DRAWS // max(district_count, 1), _FEWEST_DRAWS))


def _named_fields(fields: Any, cov: Any, time: str | None, graph: BlockGraph | None) -> dict[str, Field | Areal]:
    """Return the user's fields, or else the default one, which has the name ""."""
    if fields is None:
        return {"": Field(str(cov) if isinstance(cov, str) else cov, time=time, graph=graph)}
    is_given = {"cov=": cov is not _MATERN12, "time=": time is not None, "graph=": graph is not None}
    clashes = [argument for argument in is_given if is_given[argument]]
    if clashes:
        raise ValueError(
            f"fields= cannot go with {' or '.join(clashes)}, which describe the default field; give bn.Field those"
        )
    if not isinstance(fields, Mapping) or not all(isinstance(field, Field | Areal) for field in fields.values()):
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


def _callers_functions() -> Functions:
    """Return the functions that the caller of `fit` can see. Other names in a formula must be columns."""
    caller = inspect.stack(0)[3].frame  # past this function, `fit` and its decorator
    names = caller.f_globals | dict(caller.f_locals)
    return {name: value for name, value in names.items() if callable(value)}
