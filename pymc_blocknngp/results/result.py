"""`Fit`, the result of `fit`."""

import functools
import os
import warnings
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm

from pymc_blocknngp.arguments import as_floats, check_prob
from pymc_blocknngp.bridge.compat import Trace, new_trace
from pymc_blocknngp.cluster.routing import by_partition
from pymc_blocknngp.cluster.workers import Workers, workers_of
from pymc_blocknngp.datasets.dataset import Dataset
from pymc_blocknngp.datasets.rows import NewRows, Rows
from pymc_blocknngp.diagnostics import criteria
from pymc_blocknngp.diagnostics.alignment import aligned
from pymc_blocknngp.diagnostics.pointwise import pointwise_values
from pymc_blocknngp.engines.trace import dataset
from pymc_blocknngp.graph.blockgraph import BlockGraph
from pymc_blocknngp.regression.model import build_model
from pymc_blocknngp.regression.specification import MEAN, PRESENCE, Specification, parts_of
from pymc_blocknngp.results import storage
from pymc_blocknngp.results.fitted import Fitted
from pymc_blocknngp.results.summary import description, parameter_table
from pymc_blocknngp.runtime.progress import progress
from pymc_blocknngp.tables.containers import as_table, has_index


class Request(NamedTuple):
    """What `Fit.predict` was asked for."""

    names: list[str]
    scale: str
    prob: float
    threshold: Any

    def table(self, new: NewRows, values: np.ndarray | None) -> pd.DataFrame:
        if new.fault:
            warnings.warn(f"{new.fault}, which get NaN", stacklevel=4)
        result = np.full((len(new.labels), len(self.names)), np.nan)
        if values is not None:
            result[new.complete] = values
        return pd.DataFrame(result, new.labels, self.names)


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

    def __init__(
        self, data: Dataset, specification: Specification, model: pm.Model, idata: Trace, index: pd.Index | None = None
    ) -> None:
        self._data, self._specification, self.model, self.idata = data, specification, model, idata
        self._index = pd.RangeIndex(len(data.kept)) if index is None else index
        self.graph: BlockGraph | None = next(iter(specification.graphs.values()), None)

    @property
    def _fitted(self) -> Fitted:
        return Fitted(self._data, self._specification, self.model, self.idata)

    def __getstate__(self) -> tuple[bytes, Trace]:
        # A model holds closures, so it is built anew. cloudpickle carries the user's own functions and priors.
        parts = {name: each for name, each in vars(self).items() if name not in ("model", "idata")}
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

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """The mean, sd and central interval of each coefficient and parameter, in the data's units.

        The last rows give each field's ``sd``, and its practical ``range``: twice the lengthscale, where a Matérn
        correlation is about 0.13. An anisotropic one adds the ``ratio`` of its longest range to its shortest, and the
        longest one's ``angle``, in degrees anticlockwise from east.
        """
        check_prob(prob)
        return parameter_table(self._fitted, prob)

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
        scale : {"response", "link"}
            A new observation, or the linear predictor. A transformed response stays transformed.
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
            lazily.
        """
        if scale not in ("response", "link"):
            raise ValueError(f'scale must be "response" or "link"; got {scale!r}')
        check_prob(prob)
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

    def _in_memory(self, new_data: Any, request: Request, progressbar: bool = False, workers: Any = None) -> Any:
        new = self._data.new_rows(new_data)
        if new.rows is None:
            return request.table(new, None)
        self._fitted.check_near(new.rows)
        if np.ndim(request.threshold):
            request = request._replace(threshold=request.threshold[new.complete])
        return request.table(new, self._columns(new.rows, request, progressbar, workers or Workers()))

    def _columns(self, rows: Rows, request: Request, progressbar: bool, workers: Workers) -> np.ndarray:
        fitted, (_, scale, prob, threshold) = self._fitted, request
        draws, parts = fitted.draws(len(rows.sites)), [MEAN] if scale == "link" else parts_of(self._data)
        threshold = None if threshold is None else np.broadcast_to(threshold, len(rows.sites))
        with progress("Kriging", draws.count * len(parts), progressbar) as advance:
            if scale == "response":
                columns = fitted.predictive(draws, rows, workers, advance).summary(scale, prob, threshold)
            elif (links := fitted.links(draws, rows, parts, workers, advance)) and scale == "mean":
                columns = fitted.around(links, draws, rows).summary(scale, prob, threshold)
            else:
                columns = links[0].summary(prob)
                columns |= {} if threshold is None else {"exceedance": links[0].exceedance(threshold)}
        return np.column_stack([columns[name] for name in request.names])

    def _log_likelihood(self, kind: str, progressbar: bool) -> Trace:
        """A hurdle's two parts are independent, so an observation's terms add up."""
        draws, parts = self._fitted.draws(), parts_of(self._data)
        with progress("Log-likelihood", draws.count * len(parts), progressbar) as advance:
            values = pointwise_values(draws, kind, advance)
        if len(parts) > 1:
            values[PRESENCE.observed][:, MEAN.rows(self._data)] += values["y"]
        return new_trace({"log_likelihood": dataset(self.model, {"y": values[parts[-1].observed]}, draws.shape)})

    def lpml(self, *, kind: str = "loo", progressbar: bool = True) -> criteria.LPML:
        """`lpml` of this fit, in bounded memory: a large fit's draws are thinned. See `compute_log_likelihood`."""
        return criteria.lpml(self._log_likelihood(kind, progressbar))

    def waic(self, *, kind: str = "loo", progressbar: bool = True) -> criteria.WAIC:
        """`waic` of this fit, in bounded memory: a large fit's draws are thinned. See `compute_log_likelihood`."""
        return criteria.waic(self._log_likelihood(kind, progressbar))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with the columns that it used, to one netCDF file. A failure leaves an earlier file intact.

        It refuses what cannot be written as data: your own covariance, a function of your own in the formula,
        or an unusual prior; `pickle` takes those too. An earlier file's permissions are kept.
        """
        storage.write(path, self._data, self._specification, self.idata, self._index)


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a file that `Fit.save` wrote, under either PyMC. No code from the file is run."""
    return Fit(*storage.read(path))
