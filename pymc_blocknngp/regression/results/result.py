"""`Fit`, the result of `fit`."""

import functools
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_blocknngp.adapters.bridge.compat import Trace, new_trace
from pymc_blocknngp.adapters.runtime.memory import check_memory
from pymc_blocknngp.adapters.runtime.progress import progress
from pymc_blocknngp.arguments import as_count, as_floats, as_generator, check_prob
from pymc_blocknngp.cluster.routing import by_partition, in_memory
from pymc_blocknngp.cluster.workers import Workers, workers_of
from pymc_blocknngp.inference.diagnostics import criteria
from pymc_blocknngp.inference.diagnostics.alignment import aligned
from pymc_blocknngp.inference.diagnostics.pointwise import pointwise_values
from pymc_blocknngp.inference.engines.trace import trace_group
from pymc_blocknngp.notices import keeps_warning_filters
from pymc_blocknngp.process.numerics.threads import one_blas_thread
from pymc_blocknngp.regression.datasets.dataset import Dataset
from pymc_blocknngp.regression.datasets.rasters import Raster, is_raster
from pymc_blocknngp.regression.datasets.rows import NewRows, Rows
from pymc_blocknngp.regression.datasets.zones import regions_of
from pymc_blocknngp.regression.modelling.model import build_model
from pymc_blocknngp.regression.modelling.specification import MEAN, PRESENCE, Specification, parts_of
from pymc_blocknngp.regression.results import storage
from pymc_blocknngp.regression.results.batches import map_batches
from pymc_blocknngp.regression.results.ceiling import Tally, warn_of_rows
from pymc_blocknngp.regression.results.effects import component_values, effect_table
from pymc_blocknngp.regression.results.fitted import Fitted
from pymc_blocknngp.regression.results.leftout import (
    CHECKED_DRAWS,
    RESIDUAL_DRAWS,
    left_out,
    normal_scores,
    randomised_pit,
    warn_of_biased_total,
)
from pymc_blocknngp.regression.results.predictive import Predictive
from pymc_blocknngp.regression.results.request import Request, check_scale, coordinate, warn_of_fault
from pymc_blocknngp.regression.results.summary import description, parameter_table
from pymc_blocknngp.regression.results.totals import draw_count, draw_totals, totals_table, weighted
from pymc_blocknngp.regression.results.validation import checked_labels, dealt_folds, validated
from pymc_blocknngp.regression.tables.containers import as_table, has_index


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
    """

    _table_given: pd.DataFrame | None = None  # the user's own, for folds; it is not saved or pickled

    def __init__(
        self, data: Dataset, specification: Specification, model: pm.Model, idata: Trace, index: pd.Index | None = None,
        table: pd.DataFrame | None = None,
    ) -> None:  # fmt: skip
        self._data, self._specification, self.model, self.idata = data, specification, model, idata
        self._table_given = table
        self._index = pd.RangeIndex(len(data.kept)) if index is None else index
        self.graph: Any = next(iter(specification.graphs.values()), None)

    @property
    def _fitted(self) -> Fitted:
        return Fitted(self._data, self._specification, self.model, self.idata)

    def __getstate__(self) -> tuple[bytes, Trace]:
        # A model holds closures, so it is built anew. cloudpickle carries the user's own functions and priors.
        parts = {
            name: each for name, each in vars(self).items() if name not in ("model", "idata", "_kept", "_table_given")
        }
        return cloudpickle.dumps(parts), self.idata

    def __setstate__(self, state: tuple[bytes, Trace]) -> None:
        vars(self).update(cloudpickle.loads(state[0]), idata=state[1])
        self.model = build_model(self._data, self._specification)

    def __copy__(self) -> "Fit":
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __repr__(self) -> str:
        return description(self._fitted, self._size())

    def _size(self) -> str:
        return f"{len(self._data.y):,} rows"

    @keeps_warning_filters
    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """The mean, sd and central interval of each coefficient and parameter, in the data's units.

        The last rows give each field's ``sd``, and its practical ``range``: twice the lengthscale, where a Matérn
        correlation is about 0.13. An anisotropic one adds the ``ratio`` of its longest range to its shortest, and the
        longest one's ``angle``, in degrees anticlockwise from east.
        """
        check_prob(prob)
        return parameter_table(self._fitted, prob)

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
            options = {"scale": scale, "prob": prob, "progressbar": progressbar, "client": client}
            return raster.filled(self.predict(raster.table, threshold=raster.cells(threshold), **options))
        names = ["mean", "sd", "lower", "upper", *["exceedance"] * (threshold is not None)]
        if threshold is not None:
            rows = None
            if np.ndim(threshold):
                rows = as_table(new_data, "new_data").index
                threshold = aligned(threshold, rows, "threshold") if has_index(new_data) else threshold
            threshold = as_floats(threshold, "threshold")
            if np.isnan(threshold).any() or (threshold.ndim and (rows is None or threshold.shape != rows.shape)):
                raise ValueError("threshold must be a number or, for a table in memory, a number for each row")
        return self._table(new_data, Request(names, scale, prob, threshold), progressbar, workers_of(client))

    def _table(self, new_data: Any, request: Request, progressbar: bool, workers: Workers) -> Any:
        whole = functools.partial(self._in_memory, new_data, request, progressbar, workers)
        return by_partition(new_data, request.names, whole, functools.partial(self._in_memory, request=request))

    @keeps_warning_filters
    def _in_memory(self, new_data: Any, request: Request, progressbar: bool = False, workers: Any = None) -> Any:
        new = self._new_rows(new_data, request.scale)
        if new.rows is None:
            return request.table(new, None)
        if np.ndim(request.threshold):
            request = request._replace(threshold=request.threshold[new.complete])
        return request.table(new, self._columns(new.rows, request, progressbar, workers or Workers(), new.complete))

    def _raster(self, raster: Any, others: Sequence[Any] = ()) -> Raster:
        return Raster.of(raster, self._data.roles, self._data.needed(), others)

    def _new_rows(self, new_data: Any, scale: str) -> NewRows:
        """Only a new observation needs its number of trials."""
        new = self._data.new_rows(new_data, with_trials=scale == "response")
        if new.rows is not None:
            self._fitted.check_near(new.rows)
        return new

    def _local(self) -> "Fit":
        """This fit, with its rows in memory."""
        return self

    @keeps_warning_filters
    def draws(
        self, new_data: Any, count: int = 200, *, scale: str = "mean", random_seed: Any = None, progressbar: bool = True
    ) -> xr.DataArray:
        """Draw whole maps, joint over the rows, the fields, the coefficients and the hyperparameters.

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
            With dims ``draw`` and ``row``, or ``draw`` and a raster's own.
        """
        check_scale(scale)
        if is_raster(new_data):
            options = {"scale": scale, "random_seed": random_seed, "progressbar": progressbar}
            return (raster := self._raster(new_data)).stacked(self.draws(raster.table, count, **options))
        new, rng, count = (
            self._new_rows(in_memory(new_data), scale),
            as_generator(random_seed),
            as_count(count, "count", 1),
        )
        check_memory(
            8.0 * count * len(new.labels),
            f"{count:,} draws of {len(new.labels):,} rows",
            "Lower count, or use aggregate.",
        )
        values = np.full((count, len(new.labels)), np.nan)
        if new.rows is not None:
            tally = Tally(len(new.rows.sites))
            start = 0
            with one_blas_thread(), progress("Drawing maps", count, progressbar) as advance:
                for batch in map_batches(self._local()._fitted, new.rows, count, scale, rng, tally):
                    stop = start + batch.shape[1]
                    values[start:stop, new.complete] = batch.T
                    advance(stop - start)
                    start = stop
            warn_of_rows(tally.resting_rows(), new.complete)
        rng.shuffle(values)  # like draws came together
        warn_of_fault(new)
        return xr.DataArray(values, {"draw": np.arange(count), "row": coordinate(new.labels)}, ("draw", "row"), scale)

    @keeps_warning_filters
    def aggregate(
        self, new_data: Any, by: Any = None, weights: str | float | None = None, how: str = "sum", scale: str = "mean",
        prob: float = 0.95, threshold: Any = None, random_seed: Any = None, progressbar: bool = True,
    ) -> pd.DataFrame:  # fmt: skip
        """Add up, or average, a map over regions, with the uncertainty of the whole.

        It streams 200 to 4,000 joint draws, the more the fewer the rows. It warns if a total rests on the ceiling
        that bounds every expectation under a log link, or if leave-one-out shows that the model misses the total of
        the fitted rows.

        Parameters
        ----------
        new_data : table or raster
            As in `predict`. A raster's masked cells are left out; a table's incomplete rows make their group NaN.
        by : str, list of str or GeoDataFrame, optional
            Columns to group by, or polygons in any CRS. A list may hold polygons beside names.
        weights : str or float, optional
            A column or a number, such as each cell's area or population.
        how : {"sum", "mean"}
        scale : {"mean", "response", "link"}
            As in `predict`.
        prob : float
            The probability between ``lower`` and ``upper``.
        threshold : float, optional
            Adds the column ``exceedance``: the probability that the total lies above it.
        random_seed, progressbar
            As in ``pm.sample``.

        Returns
        -------
        DataFrame
            ``mean``, ``sd``, ``lower`` and ``upper``, indexed by group.
        """
        check_scale(scale)
        check_prob(prob)
        keys = list(by) if isinstance(by, list | tuple) else [] if by is None else [by]
        if is_raster(new_data):
            raster = self._raster(new_data, [*keys, weights])
            raster.warn_of_uneven_totals(keys, self._data.needed())
            new_data = raster.table
        new_data, local = in_memory(new_data, [*self._data.needed(), *keys, weights]), self._local()
        regions = regions_of(new_data, keys, self._data.roles)
        regions, new = weighted(regions, as_table(new_data, "new_data"), weights, how), self._new_rows(new_data, scale)
        limits = None if threshold is None else as_floats(aligned(threshold, regions.labels, "threshold"), "threshold")
        if limits is not None and (np.isnan(limits).any() or limits.shape not in ((), (len(regions.labels),))):
            raise ValueError("threshold must be a number, or a number for each group")
        count = draw_count(len(new.labels))
        with one_blas_thread(), progress("Adding up maps", count, progressbar) as advance:
            totals = draw_totals(local._fitted, new, regions, scale, count, as_generator(random_seed), advance)
        if scale != "link" and self._data.family.link != "identity":
            warn_of_biased_total(local._left_out(progressbar, CHECKED_DRAWS), local._data.y)
        return totals_table(totals, prob, limits).set_axis(regions.labels)

    @keeps_warning_filters
    def components(self, new_data: Any, *, prob: float = 0.95, progressbar: bool = True) -> xr.Dataset:
        """Split the linear predictor into its terms and fields, whose means add up to it.

        A field with ``by=`` comes times its column: set that column to 1 to map the varying coefficient itself.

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
        new, fitted = self._new_rows(in_memory(new_data), "link"), self._local()._fitted
        with progress("Components", None, progressbar) as advance:
            found = component_values(fitted, new.rows or fitted.data.rows.take([0]), prob, advance)
        warn_of_fault(new)
        values = {name: np.full((len(found), len(new.labels)), np.nan) for name in ("mean", "sd", "lower", "upper")}
        for name in values if new.rows else ():
            values[name][:, new.complete] = [each[name] for each in found.values()]
        coordinates = {"component": list(found), "row": coordinate(new.labels)}
        return xr.Dataset({name: (("component", "row"), each) for name, each in values.items()}, coordinates)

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
            return (raster := self._raster(new_data)).filled(self.local_sd(raster.table))
        new = self._new_rows(in_memory(new_data), "link")
        values = new.rows and np.sqrt(np.reshape(self._fitted.local_variance(new.rows), (-1, 1)))
        return Request(["local_sd"], "link", 0.0, None).table(new, values)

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

    def _left_out(self, progressbar: bool, most_groups: int = RESIDUAL_DRAWS) -> Predictive:
        """It is kept for as long as the trace is the same."""
        if vars(self).get("_kept", [None])[0] is not self.idata:
            self._kept: tuple[Trace, dict[int, Predictive]] = self.idata, {}
        by_groups = self._kept[1]
        if most_groups not in by_groups:
            with progress("Leaving out", None, progressbar) as advance:
                by_groups[most_groups] = left_out(self._fitted, advance, most_groups)
        return by_groups[most_groups]

    @keeps_warning_filters
    def residuals(self, random_seed: Any = None, *, progressbar: bool = True) -> pd.Series:
        """Compute leave-one-out quantile residuals, which are N(0, 1) if the model is right.

        Each is the normal score of a response in its distribution given all the other rows. For counts and for
        zeros that distribution has a jump, in which the residual is placed at random.

        Parameters
        ----------
        random_seed, progressbar
            As in ``pm.sample``.

        Returns
        -------
        Series
            Indexed like the fitted rows.
        """
        pit = randomised_pit(self._left_out(progressbar), self._data.y, as_generator(random_seed))
        return pd.Series(normal_scores(pit), self._index[self._data.kept], name="residual")

    @keeps_warning_filters
    def cross_validate(
        self, folds: Any = 10, block_size: float | None = None, random_seed: Any = None, client: Any = None, *,
        progressbar: bool = True,
    ) -> pd.DataFrame:  # fmt: skip
        """Predict each fold of the rows from a fit to the others.

        Each fold is fitted by INLA, with its own default priors and graphs, starting from this fit's hyperparameters.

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
        rng, workers, data = as_generator(random_seed), workers_of(client), self._data
        if isinstance(folds, int | np.integer):
            labels = pd.Series(dealt_folds(data, int(folds), block_size, rng))
        elif block_size is not None:
            raise ValueError("block_size= is for a count of folds, not for given labels")
        else:
            labels = checked_labels(self._fold_labels(folds), data)
        with progress("Cross-validating", labels.nunique(), progressbar) as advance:
            table = validated(self._fitted, labels, workers, rng, advance)
        return table.set_axis(self._index[data.kept])

    def _fold_labels(self, folds: Any) -> pd.Series:
        if not isinstance(folds, str):
            if np.ndim(folds) != 1:
                raise TypeError(f"folds must be a count, or a label for each row; got {folds!r:.80}")
            is_whole = len(folds) == len(self._index)
            return pd.Series(aligned(folds, self._index if is_whole else self._index[self._data.kept], "folds"))
        table: Any = self._table_given if folds in getattr(self._table_given, "columns", ()) else self._data.columns
        if folds not in table.columns:
            raise ValueError(
                f"this fit has no column '{folds}' to take folds from; give the column itself, as a Series"
            )
        return table[folds]

    def _columns(
        self, rows: Rows, request: Request, progressbar: bool, workers: Workers, among: np.ndarray | None = None
    ) -> np.ndarray:
        """The requested columns for complete rows, which are the true entries of `among` in the user's table."""
        fitted, scale = self._fitted, request.scale
        draws = fitted.draws(len(rows.sites))
        parts = [MEAN] if scale == "link" else parts_of(self._data)
        threshold = None if request.threshold is None else np.broadcast_to(request.threshold, len(rows.sites))
        with progress("Kriging", draws.count * len(parts), progressbar) as advance:
            if scale == "link":
                (link,) = fitted.links(draws, rows, parts, workers, advance)
                columns = link.summary(request.prob)
                if threshold is not None:
                    columns["exceedance"] = link.exceedance(threshold)
            else:
                if scale == "response":
                    predictive = fitted.predictive(draws, rows, workers, advance)
                else:
                    predictive = fitted.around(fitted.links(draws, rows, parts, workers, advance), draws, rows)
                columns = predictive.summary(scale, request.prob, threshold)
                warn_of_rows(predictive.rests_on_ceiling(), among)
        return np.column_stack([columns[name] for name in request.names])

    def _log_likelihood(self, kind: str, progressbar: bool) -> Trace:
        """A hurdle's two parts are independent, so an observation's terms add up."""
        draws, parts = self._fitted.draws(2 * len(self._data.y)), parts_of(self._data)
        with progress("Log-likelihood", draws.count * len(parts), progressbar) as advance:
            values = {name: each.log_likelihood for name, each in pointwise_values(draws, kind, advance).items()}
        if len(parts) > 1:
            values[PRESENCE.observed][:, MEAN.rows(self._data)] += values["y"]
        return new_trace({"log_likelihood": trace_group(self.model, {"y": values[parts[-1].observed]}, draws.shape)})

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
        storage.write(path, self._data, self._specification, self.idata, self._index)


class Context(NamedTuple):
    """What plots need of a fit: the response's name, the rows' sites, those as the user gave them, and a predictor."""

    response: str
    sites: np.ndarray
    places: pd.DataFrame
    predictor: Callable[[], np.ndarray]


def residual_context(fit: Fit) -> Context:
    """A hurdle's predictor is the logarithm of the expected response."""
    data = (fit := fit._local())._data

    def predictor() -> np.ndarray:
        found = fit._left_out(False)
        return np.log(found.expected()) if data.family.is_hurdle else found.link.mean()

    return Context(data.response, data.rows.sites, data.columns.loc[data.kept, data.roles.sites], predictor)


@keeps_warning_filters
def load(path: str | os.PathLike[str]) -> Fit:
    """Open a file that `Fit.save` wrote, under either PyMC. No code from the file is run."""
    return Fit(*storage.read(path))
