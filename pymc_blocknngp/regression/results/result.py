"""`Fit`, the result of `fit`. Its methods check their arguments, and other files compute the answers."""

import functools
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_blocknngp.adapters.bridge.compat import Trace
from pymc_blocknngp.adapters.runtime.progress import progress
from pymc_blocknngp.arguments import as_count, as_generator, check_prob
from pymc_blocknngp.cluster.routing import by_partition, in_memory
from pymc_blocknngp.cluster.workers import Workers, workers_of
from pymc_blocknngp.inference.diagnostics import criteria
from pymc_blocknngp.notices import keeps_warning_filters
from pymc_blocknngp.process.numerics.threads import one_blas_thread
from pymc_blocknngp.regression.datasets.dataset import Dataset
from pymc_blocknngp.regression.datasets.rasters import Raster, is_raster
from pymc_blocknngp.regression.datasets.study import Data
from pymc_blocknngp.regression.datasets.zones import regions_of
from pymc_blocknngp.regression.families.predictive import Predictive
from pymc_blocknngp.regression.modelling.model import build_model
from pymc_blocknngp.regression.results import storage
from pymc_blocknngp.regression.results.batches import draw_maps, map_batches
from pymc_blocknngp.regression.results.calibration import Calibration, check_calibration
from pymc_blocknngp.regression.results.effects import component_table, effect_table
from pymc_blocknngp.regression.results.fitted import Fitted
from pymc_blocknngp.regression.results.folds import GivenTable, fold_labels
from pymc_blocknngp.regression.results.leftout import (
    CHECKED_DRAWS,
    RESIDUAL_DRAWS,
    LeftOutCache,
    normal_scores,
    pointwise_log_likelihood,
    randomised_pit,
)
from pymc_blocknngp.regression.results.record import Record
from pymc_blocknngp.regression.results.request import Request, answer_table, check_scale, class_table
from pymc_blocknngp.regression.results.simulation import Scenario
from pymc_blocknngp.regression.results.summary import description, parameter_table
from pymc_blocknngp.regression.results.totals import (
    TotalRequest,
    draw_count,
    draw_totals,
    totals_table,
    weighted,
    zone_thresholds,
)
from pymc_blocknngp.regression.results.validation import validated
from pymc_blocknngp.regression.results.zone_statistics import Location
from pymc_blocknngp.regression.tables.containers import as_table
from pymc_blocknngp.regression.terms.rows import NewRows
from pymc_blocknngp.regression.terms.specification import Specification

_NOT_PICKLED = ("model", "idata", "_left_out_cache", "_table_given", "_tables_given")


class Fit:
    """A fitted spatial regression. `fit` and `load` make one.

    Attributes
    ----------
    idata : what ``pm.sample`` returns
        ``beta`` (dim ``coef``), ``variance``, ``lengthscale``, then ``nugget`` or the family's parameter.
        Latent fields, ``w`` or those that were named, are there only if they are small.
    model : pm.Model
    graph : BlockGraph
        The first field's, or None if there is none.

    Notes
    -----
    After a fit to several responses, ``fit["zinc"]`` is a `Fit` for that response, given the data of all. The whole
    offers `summary`, `correlations`, `draws`, `simulate`, `cross_validate`, `lpml`, `waic` and `save`.
    """

    _table_given: pd.DataFrame | None = None  # the user's own, for folds; it is not saved or pickled
    _left_out_cache: LeftOutCache | None = None

    def __init__(
        self, data: Dataset, specification: Specification, model: pm.Model, idata: Trace, index: pd.Index | None = None,
        table: pd.DataFrame | None = None,
    ) -> None:  # fmt: skip
        self._data = data
        self._specification = specification
        self.model = model
        self.idata = idata
        self._table_given = table
        self._index = pd.RangeIndex(len(data.kept)) if index is None else index
        self.graph: Any = next(iter(specification.graphs.values()), None)

    @property
    def _fitted(self) -> Fitted:
        return Fitted(self._data, self._specification, self.model, self.idata)

    @property
    def _responses(self) -> list[Fitted]:
        """Those that its answers cover."""
        return [self._fitted]

    def _all_data(self) -> Data:
        return self._data

    def _shown_name(self, name: str) -> str:
        """Return what the summary calls one of the model's parameters."""
        return name

    def __getitem__(self, name: str) -> "Fit":
        raise TypeError(f"this fit has one response, so ask it directly, and not as fit[{name!r}]")

    __iter__: Any = None  # Python would otherwise iterate by __getitem__

    def __getstate__(self) -> tuple[bytes, Trace]:
        # A model holds closures, so it is built anew. cloudpickle carries the user's own functions and priors.
        parts = {name: value for name, value in vars(self).items() if name not in _NOT_PICKLED}
        return cloudpickle.dumps(parts), self.idata

    def __setstate__(self, state: tuple[bytes, Trace]) -> None:
        pickled_parts, idata = state
        vars(self).update(cloudpickle.loads(pickled_parts), idata=idata)
        self.model = build_model(self._all_data(), self._specification)

    def __copy__(self) -> "Fit":
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __repr__(self) -> str:
        return description(self._responses, self._sizes(), self._shown_name)

    def _sizes(self) -> list[str]:
        """Return each response's number of rows in words, for the repr."""
        return [f"{len(fitted.data.y):,} rows" for fitted in self._responses]

    @keeps_warning_filters
    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """The mean, sd and central interval of each coefficient and parameter, in the data's units.

        The last rows give each field's ``sd``, and its practical ``range``: twice the lengthscale, where a Matérn
        correlation is about 0.13. An anisotropic one adds the ``ratio`` of its longest range to its shortest, and the
        longest one's ``angle``, in degrees anticlockwise from east.
        """
        check_prob(prob)
        return parameter_table(self._responses, self._shown_name, prob)

    def correlations(self, prob: float = 0.95) -> pd.DataFrame:
        """The correlation between each pair of several responses, after their covariates.

        It is that of the sums of their fields at one place, on the link scale, so it leaves out the noise and any
        random effects. A hurdle counts by its positive part.

        Returns
        -------
        DataFrame
            ``mean``, ``sd``, ``lower`` and ``upper``, indexed by the ``first`` and the ``second`` response.
        """
        raise ValueError("correlations needs several responses; ask the whole of a fit to a dict of bn.Response")

    @keeps_warning_filters
    def predict(
        self, new_data: Any, *, scale: str = "response", prob: float = 0.95, threshold: Any = None,
        progressbar: bool = True, client: Any = None,
    ) -> Any:  # fmt: skip
        """Predict at the rows of a new table.

        Parameters
        ----------
        new_data : table
            With the coordinates, covariates and other columns that the fit used, but not the response.
            A row that lacks one gets NaN. A new level of a group gets an effect from its prior.
            An xarray Dataset is a raster: its coordinates and variables are the columns.
        scale : {"response", "mean", "link"}
            A new observation; its expected value, such as a density or a prevalence; or the linear predictor, which
            for a hurdle is that of the positive part. A transformed response stays transformed.
        prob : float
            The probability between ``lower`` and ``upper``.
        threshold : float or array with a value a row, optional
            Adds the column ``exceedance``: the probability of lying above it, on the same scale.
            A Series is matched to the rows by its index.
        progressbar : bool
        client : dask.distributed.Client, optional
            Spread the new rows over its workers.

        Returns
        -------
        DataFrame
            ``mean``, ``sd``, ``lower`` and ``upper``, indexed like ``new_data``. A Dask DataFrame gives one,
            lazily. A raster gives a Dataset on the same grid and CRS, with NaN in the masked cells.
        """
        check_scale(scale)
        check_prob(prob)
        if is_raster(new_data):
            raster = self._raster(new_data)
            threshold = raster.cells(threshold)
            table = self.predict(
                raster.table, scale=scale, prob=prob, threshold=threshold, progressbar=progressbar, client=client
            )
            return raster.filled(table)
        request = Request.of(new_data, scale, prob, threshold)
        return self._predict_table(new_data, request, progressbar, workers_of(client))

    def _predict_table(self, new_data: Any, request: Request, progressbar: bool, workers: Workers) -> Any:
        """Answer a request for a table in memory, or lazily for a Dask table."""
        whole = functools.partial(self._predict_in_memory, new_data, request, progressbar, workers)
        return by_partition(new_data, request.names, whole, functools.partial(self._predict_in_memory, request=request))

    @keeps_warning_filters
    def _predict_in_memory(
        self, new_data: Any, request: Request, progressbar: bool = False, workers: Workers | None = None
    ) -> pd.DataFrame:
        """Answer a request for one table in memory, such as a partition."""
        new = self._fitted.new_rows(new_data, request.scale)
        if new.rows is None:
            return request.table(new, None)
        return request.table(
            new, request.values(self._fitted, new.rows, workers or Workers(), progressbar, new.complete)
        )

    @keeps_warning_filters
    def probabilities(self, new_data: Any, *, progressbar: bool = True) -> Any:
        """Give the probability of each class of an ordinal response, averaged over the posterior.

        Parameters
        ----------
        new_data : table or raster
            As in `predict`.
        progressbar : bool

        Returns
        -------
        DataFrame or Dataset
            As from `predict`, with a column for each class, in their order.
        """
        family = self._data.family
        if not family.has_classes:
            raise ValueError(f'probabilities is for family="ordinal", and this fit has "{family.name}"; use predict')
        if is_raster(new_data):
            raster = self._raster(new_data)
            return raster.filled(self.probabilities(raster.table, progressbar=progressbar).rename(columns=str))
        return class_table(self._fitted, self._fitted.new_rows(in_memory(new_data), "mean"), progressbar)

    def _raster(self, raster: Any, others: Sequence[Any] = ()) -> Raster:
        """Read the layers that the fit needs, and any `others`, from a user's raster."""
        datasets = [fitted.data for fitted in self._responses]
        needed = list(dict.fromkeys(name for data in datasets for name in data.needed_columns))
        return Raster.of(raster, datasets[0].roles, needed, others)

    def _local(self) -> "Fit":
        """Return this fit, with its rows in memory."""
        return self

    @keeps_warning_filters
    def draws(
        self, new_data: Any, count: int = 200, *, scale: str = "mean", random_seed: Any = None, progressbar: bool = True
    ) -> xr.DataArray:
        """Draw whole maps, joint over the rows, the fields, the coefficients and the hyperparameters.

        Like `aggregate`, it warns if leave-one-out shows that the model misses the total of the fitted rows.

        Parameters
        ----------
        new_data : table or raster
            As in `predict`.
        count : int
        scale : {"mean", "response", "link"}
            As in `predict`.
        random_seed, progressbar
            As in ``pm.sample``.

        Returns
        -------
        xarray.DataArray
            With dims ``draw`` and ``row``, or ``draw`` and a raster's own. Several responses add the dim
            ``response``, and are drawn jointly.
        """
        check_scale(scale)
        if is_raster(new_data):
            raster = self._raster(new_data)
            maps = self.draws(raster.table, count, scale=scale, random_seed=random_seed, progressbar=progressbar)
            return raster.stacked(maps)
        encodings = self._encoded(in_memory(new_data), scale)
        rng = as_generator(random_seed)
        batches = functools.partial(map_batches, scale, rng)
        maps = draw_maps(batches, self._local()._responses, encodings, as_count(count, "count", 1), rng, progressbar)
        self._warn_of_biased_total(scale, progressbar)
        return self._labelled(maps, scale)

    def _encoded(self, new_data: Any, scale: str) -> list[NewRows]:
        """Return a table's rows for each response."""
        return [self._fitted.new_rows(new_data, scale)]

    def _fitted_rows(self) -> list[NewRows]:
        """Return each response's own rows, in the form of new ones."""
        data = self._data
        return [NewRows(self._index[data.kept], np.ones(len(data.y), bool), data.rows, fault=None)]

    def _labelled(self, maps: xr.DataArray, scale: str) -> xr.DataArray:
        """Return the result of `draw_maps` as the user gets it."""
        return maps.squeeze("response").rename(scale)

    def _record(self, progressbar: bool, most_clusters: int = RESIDUAL_DRAWS) -> Record:
        """Return the observed responses beside their leave-one-out expectations."""
        local = self._local()
        return Record.of(local._data, local._left_out(progressbar, most_clusters))

    def _warn_of_biased_total(self, scale: str, progressbar: bool) -> None:
        """Check the fitted rows' total, which only a link that is not linear can bias, and which censoring hides."""
        if scale != "link" and not self._data.family.link.is_linear and not self._data.marks.has_censoring:
            self._record(progressbar, CHECKED_DRAWS).warn_if_biased(self._data.family)

    @keeps_warning_filters
    def simulate(
        self, new_data: Any = None, count: int = 1, *, fields: str = "fitted",
        parameters: Mapping[str, float] | None = None, random_seed: Any = None,
    ) -> xr.DataArray:  # fmt: skip
        """Simulate new observations, for posterior predictive checks, power analysis and survey design.

        Each simulation takes its parameters from one draw of the posterior, except for those that you fix.

        Parameters
        ----------
        new_data : table or raster, optional
            As in `predict`. By default, the fitted rows.
        count : int
        fields : {"fitted", "new"}
            Keep the fields as the data showed them, or draw fresh ones from their priors.
        parameters : dict, optional
            Values by their names in `summary`, such as ``{"beta[depth]": 0.0, "space_sd": 2.0}``. Those of a field
            need ``fields="new"``. A grouping or a smooth keeps its fitted effects, unless its sd is given.
        random_seed
            As in ``pm.sample``.

        Returns
        -------
        xarray.DataArray
            As from `draws`.
        """
        if is_raster(new_data):
            raster = self._raster(new_data)
            return raster.stacked(
                self.simulate(raster.table, count, fields=fields, parameters=parameters, random_seed=random_seed)
            )
        count = as_count(count, "count", 1)
        rng = as_generator(random_seed)
        local = self._local()
        scenario = Scenario(local._responses, self._shown_name, fields, parameters, rng)
        encodings = local._fitted_rows() if new_data is None else self._encoded(in_memory(new_data), "response")
        maps = draw_maps(scenario.batches, local._responses, encodings, count, rng, progressbar=False)
        return self._labelled(maps, "response")

    @keeps_warning_filters
    def aggregate(
        self, new_data: Any, by: Any = None, weights: str | float | None = None, how: str = "sum", scale: str = "mean",
        prob: float = 0.95, threshold: Any = None, random_seed: Any = None, progressbar: bool = True, *,
        calibrate: bool = False, of: str | None = None, quantile: float | None = None,
    ) -> pd.DataFrame:  # fmt: skip
        """Add up, or average, a map over regions, with the uncertainty of the whole.

        It adds up 200 to 4,000 maps from the posterior, fewer for a larger grid. It warns if a total rests on the
        ceiling that bounds every expectation under a log link, or if leave-one-out shows that the model misses the
        total of the fitted rows.

        Parameters
        ----------
        new_data : table or raster
            As in `predict`. A raster's masked cells are left out; a table's incomplete rows make their group NaN.
        by : str, list of str or GeoDataFrame, optional
            Columns to group by, or polygons in any CRS. A list may hold polygons beside names.
        weights : str or float, optional
            A column or a number, such as each cell's area or population. Weights of opposite signs give a difference.
        how : {"sum", "mean"}
        scale : {"mean", "response", "link"}
            As in `predict`.
        prob : float
            The probability between ``lower`` and ``upper``.
        threshold : float, optional
            Adds the column ``exceedance``: the probability that the total lies above it.
        random_seed, progressbar
            As in ``pm.sample``.
        calibrate : bool
            Correct the total's bias, by a curve that is fitted to the observed responses against their leave-one-out
            expectations. The interval includes the curve's uncertainty. It is for families with a log link.
        of : str, optional
            In place of a total, give the mean of this column, weighted by the response times the ``weights``. For a
            coordinate, that is the centre of gravity.
        quantile : float, optional
            With ``of``, give the value below which this share of the total lies: a range edge.

        Returns
        -------
        DataFrame
            ``mean``, ``sd``, ``lower`` and ``upper``, indexed by group.
        """
        check_scale(scale)
        check_prob(prob)
        check_calibration(calibrate, self._data, scale)
        keys = _as_list(by)
        needed = self._data.needed_columns
        if is_raster(new_data):
            raster = self._raster(new_data, [*keys, weights, of])
            raster.warn_of_uneven_totals(keys, needed)
            new_data = raster.table
        new_data = in_memory(new_data, [*needed, *keys, weights, of])
        local = self._local()
        zones = regions_of(new_data, keys, self._data.roles)
        table = as_table(new_data, "new_data")
        zones = weighted(zones, table, weights, how)
        location = Location.of(table, of, quantile, zones, scale)
        new = self._fitted.new_rows(new_data, scale)
        limits = zone_thresholds(threshold, zones)
        count = draw_count(len(new.labels))
        request = TotalRequest(zones, scale, location, Calibration.of(self._record(progressbar)) if calibrate else None)
        with one_blas_thread(), progress("Adding up maps", count, progressbar) as advance:
            totals = draw_totals(local._fitted, new, request, count, as_generator(random_seed), advance)
        if not calibrate:
            self._warn_of_biased_total(scale, progressbar)
        return totals_table(totals, prob, limits).set_axis(zones.labels)

    @keeps_warning_filters
    def components(self, new_data: Any, *, prob: float = 0.95, progressbar: bool = True) -> xr.Dataset:
        """Split the linear predictor into its terms and fields, whose means add up to it.

        A field with ``by=`` is multiplied by its column, and leaves out that column's fixed coefficient. The parts are
        correlated, so their sds and intervals do not add up; use `draws` for those of a sum.

        Parameters
        ----------
        new_data : table or raster
            As in `predict`.
        prob : float
            The probability between ``lower`` and ``upper``.
        progressbar : bool

        Returns
        -------
        xarray.Dataset
            ``mean``, ``sd``, ``lower`` and ``upper``, with dims ``component`` and ``row``, or a raster's own. The
            default field is named "field", and a hurdle's presence has components of its own.
        """
        check_prob(prob)
        if is_raster(new_data):
            raster = self._raster(new_data)
            return raster.filled(self.components(raster.table, prob=prob, progressbar=progressbar))
        new = self._fitted.new_rows(in_memory(new_data), "link")
        with progress("Components", None, progressbar) as advance:
            return component_table(self._local()._fitted, new, prob, advance)

    @keeps_warning_filters
    def local_sd(self, new_data: Any) -> Any:
        """Give the factor by which ``cov="flexible"`` widens or narrows its intervals at each row.

        It is 1 for other covariances and families, far from the data, and where the data show no sign of one.

        Parameters
        ----------
        new_data : table or raster
            As in `predict`.

        Returns
        -------
        DataFrame or Dataset
            As from `predict`, with the one column ``local_sd``, which `plot_map` can draw.
        """
        if is_raster(new_data):
            raster = self._raster(new_data)
            return raster.filled(self.local_sd(raster.table))
        new = self._fitted.new_rows(in_memory(new_data), "link")
        sds = None
        if new.rows is not None:
            sds = np.sqrt(np.reshape(self._fitted.local_variance(new.rows), (-1, 1)))
        return answer_table(["local_sd"], new, sds)

    @keeps_warning_filters
    def effect(self, column: str, scale: str = "link", *, prob: float = 0.95) -> pd.DataFrame:
        """Show what one covariate does, with the others typical, and the fields and random effects at zero.

        Parameters
        ----------
        column : str
            It runs over its fitted range or levels. The others are at their median or commonest level.
        scale : {"link", "mean", "response"}
            As in `predict`.
        prob : float
            The probability between ``lower`` and ``upper``.

        Returns
        -------
        DataFrame
            The column's values, ``mean``, ``sd``, ``lower`` and ``upper``.
        """
        check_scale(scale)
        check_prob(prob)
        return effect_table(self._fitted, column, scale, prob)

    def _cache(self) -> LeftOutCache:
        """Return the leave-one-out results so far, which are kept for as long as the trace is the same."""
        if self._left_out_cache is None or self._left_out_cache.trace is not self.idata:
            self._left_out_cache = LeftOutCache(self.idata)
        return self._left_out_cache

    def _left_out(self, progressbar: bool, most_clusters: int = RESIDUAL_DRAWS) -> Predictive:
        """Return each row's distribution given the others."""
        return self._cache().predictive(self._fitted, most_clusters, progressbar)

    @keeps_warning_filters
    def residuals(self, random_seed: Any = None, *, progressbar: bool = True) -> pd.Series:
        """Compute leave-one-out quantile residuals, which are N(0, 1) if the model is right.

        Each is the normal score of a response in its distribution given all the other rows. For counts and for
        zeros that distribution has a jump, in which the residual is placed at random. A censored row's is placed at
        random beyond its limit.

        Parameters
        ----------
        random_seed, progressbar
            As in ``pm.sample``.

        Returns
        -------
        Series
            Indexed like the fitted rows.
        """
        pit = randomised_pit(self._left_out(progressbar), self._data, as_generator(random_seed))
        return pd.Series(normal_scores(pit), self._index[self._data.kept], name="residual")

    @keeps_warning_filters
    def cross_validate(
        self, folds: Any = 10, block_size: float | None = None, random_seed: Any = None, client: Any = None, *,
        progressbar: bool = True,
    ) -> pd.DataFrame:  # fmt: skip
        """Predict each fold of the rows from a fit to the others.

        Each fold is fitted by INLA, with its own default priors and graphs, starting from this fit's hyperparameters.
        With several responses, ``fit[name].cross_validate`` holds out that one, and keeps the others at the same
        sites. The whole fit holds out all that was seen at a site, and its index starts with the ``response``.

        Parameters
        ----------
        folds : int, str or column
            A count; or each row's label, as a Series, an array or the name of a column that the fit used.
        block_size : float, optional
            With a count, deal out whole squares of this side, in the lengthscale's unit, and not single rows.
        random_seed, progressbar
            As in ``pm.sample``.
        client : dask.distributed.Client, optional
            Run the folds on its workers.

        Returns
        -------
        DataFrame
            Indexed like the fitted rows: ``fold``; the ``mean``, ``sd`` and 95% ``lower`` and ``upper`` of a new
            observation; and the observed one's ``log_density`` and randomised cdf, ``pit``.
        """
        rng = as_generator(random_seed)
        workers = workers_of(client)
        given = self._given_tables()
        datasets = [fitted.data for fitted in self._responses]
        labels = fold_labels(folds, block_size, given, datasets, rng)
        results = validated(self._responses, labels, workers, rng, progressbar)
        indexes = [table.labels[data.kept] for table, data in zip(given, datasets, strict=True)]
        return self._stacked([result.set_axis(index) for result, index in zip(results, indexes, strict=True)])

    def _given_tables(self) -> list[GivenTable]:
        return [GivenTable(self._index, self._table_given)]

    def _stacked(self, tables: list[pd.DataFrame]) -> pd.DataFrame:
        """Return one table, from one for each response."""
        (table,) = tables
        return table

    def _log_likelihood(self, kind: str, progressbar: bool) -> Trace:
        """Return a trace that holds each row's log-likelihood."""
        return pointwise_log_likelihood(self._local()._responses, kind, progressbar)

    @keeps_warning_filters
    def lpml(self, *, kind: str = "loo", progressbar: bool = True) -> criteria.LPML:
        """`lpml` of this fit, in bounded memory: a large fit's draws are thinned. See `compute_log_likelihood`."""
        return criteria.lpml(self._log_likelihood(kind, progressbar))

    @keeps_warning_filters
    def waic(self, *, kind: str = "loo", progressbar: bool = True) -> criteria.WAIC:
        """`waic` of this fit, in bounded memory: a large fit's draws are thinned. See `compute_log_likelihood`."""
        return criteria.waic(self._log_likelihood(kind, progressbar))

    @keeps_warning_filters
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with the columns that it used, to one netCDF file. A failure leaves an earlier file intact.

        It refuses what cannot be written as data: your own covariance, a function of your own in the formula,
        or an unusual prior; `pickle` takes those too. An earlier file's permissions are kept.
        """
        storage.write(path, storage.Saved([self._fitted], [self._index]))


class Context(NamedTuple):
    """What plots need of a fit: the response's name, the rows' sites, and those as the user gave them.

    Each row's `predictor` given the others, and the `record` of its expected response, are computed when asked for.
    Censored data have no record.
    """

    response: str
    sites: np.ndarray
    places: pd.DataFrame
    predictor: Callable[[], np.ndarray]
    record: Callable[[], Record] | None


def residual_context(fit: Fit) -> Context:
    """Return what plots need."""
    local = fit._local()
    data = local._data
    places = data.columns.loc[data.kept, data.roles.sites]
    return Context(
        response=data.label,
        sites=data.rows.sites,
        places=places,
        predictor=lambda: local._left_out(False).on_link_scale(),
        record=None if data.marks.has_censoring else lambda: local._record(False),
    )


def _as_list(by: Any) -> list[Any]:
    """Return no value, one value or several as a list."""
    if by is None:
        return []
    return list(by) if isinstance(by, list | tuple) else [by]
