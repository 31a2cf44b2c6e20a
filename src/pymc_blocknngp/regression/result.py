"""`Fit`, the result of `fit`."""

import os
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_blocknngp.compat import Trace
from pymc_blocknngp.distribution import per_site
from pymc_blocknngp.draws import Draws
from pymc_blocknngp.fields import find_field
from pymc_blocknngp.graph.blockgraph import BlockGraph
from pymc_blocknngp.graph.sites import as_floats, as_new_sites
from pymc_blocknngp.prediction.mixture import check_prob
from pymc_blocknngp.prediction.predict import predictive_mixture
from pymc_blocknngp.regression import storage
from pymc_blocknngp.regression.dataset import Dataset, Rows
from pymc_blocknngp.regression.model import Specification, build_model, mean_of
from pymc_blocknngp.regression.predictive import observation_summary

_WORK, _FEWEST_DRAWS = 50_000_000, 128  # draws × sites that a prediction goes through; it thins the draws to fit


class Fit:
    """A fitted spatial regression. `fit` and `load` make one.

    Attributes
    ----------
    idata : what ``pm.sample`` returns
        ``beta`` (dim ``coef``), ``variance``, ``lengthscale``, then ``nugget`` or the family's parameter.
        A latent field ``w`` is there only if it is small.
    model : pm.Model
    graph : BlockGraph
    """

    def __init__(self, data: Dataset, specification: Specification, model: pm.Model, idata: Trace) -> None:
        self._data, self._specification, self.model, self.idata = data, specification, model, idata
        self.graph: BlockGraph = specification.graph

    def __repr__(self) -> str:
        roles, (cov, priors, method, latent, graph) = self._data.roles, self._specification
        lines = [
            f"Fit: {roles.formula}",
            f"  {len(self._data.y):,} rows, {roles.family} family, {'latent' if latent else 'response'} form, "
            f"{cov if isinstance(cov, str) else 'own'} covariance, by {method}",
            f"  {graph}" + (", distances in km" if roles.lonlat else ""),
            "Priors:",
            *(f"  {name} ~ {prior}" for name, prior in priors.items()),
        ]
        return "\n".join([*lines, "Posterior:", self.summary().to_string(float_format="{:.4g}".format)])

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """The mean, sd and central interval of each coefficient and parameter, in the data's units."""
        check_prob(prob)
        posterior, columns = self.idata.posterior, {}
        hidden = {"w", "w_white", *(f"{name}_effect" for name in self._data.roles.groups)}
        for name in (each.name for each in self.model.free_RVs if each.name not in hidden):
            values = posterior[name].to_numpy()
            values = values.reshape(values.shape[0] * values.shape[1], -1)
            labels = self._data.coefficients if name == "beta" else range(values.shape[1])
            names = [f"{name}[{label}]" for label in labels] if posterior[name].ndim > 2 else [name]
            columns |= dict(zip(names, values.T, strict=True))
        draws = pd.DataFrame(columns)
        ends = {"lower": draws.quantile((1 - prob) / 2), "upper": draws.quantile((1 + prob) / 2)}
        return pd.DataFrame({"mean": draws.mean(), "sd": draws.std(), **ends})

    def predict(
        self, new_data: Any, *, scale: str = "response", prob: float = 0.95, threshold: Any = None,
        progressbar: bool = True,
    ) -> pd.DataFrame:  # fmt: skip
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
        progressbar : bool

        Returns
        -------
        DataFrame
            ``mean``, ``sd``, ``lower`` and ``upper``, indexed like ``new_data``.
        """
        if scale not in ("response", "link"):
            raise ValueError(f'scale must be "response" or "link"; got {scale!r}')
        check_prob(prob)
        index, complete, rows = self._data.new_rows(new_data)
        names = ["mean", "sd", "lower", "upper"]
        if threshold is not None:
            threshold = as_floats(threshold, "threshold")
            if threshold.shape not in ((), complete.shape) or np.isnan(threshold).any():
                raise ValueError("threshold must be a number, or a number for each row of new_data")
            threshold, names = np.broadcast_to(threshold, complete.shape)[complete], [*names, "exceedance"]
        result = np.full((len(index), len(names)), np.nan)
        if rows is not None:
            as_new_sites(rows.sites, self.graph.sites)
            result[complete] = np.column_stack(list(self._predict(rows, scale, prob, threshold, progressbar).values()))
        return pd.DataFrame(result, index, names)

    def _draws(self, sites: int) -> Draws:
        return Draws.of(self.idata, self.model).thinned(max(_FEWEST_DRAWS, _WORK // sites))

    def _predict(self, rows: Rows, scale: str, prob: float, threshold: Any, progressbar: bool) -> dict[str, np.ndarray]:
        model, family, m = self.model, self._data.family, len(rows.sites)
        draws, is_normal = self._draws(m + len(self.graph.sites)), self._data.roles.family == "gaussian"
        noise = sum((model[f"{name}_sd"] ** 2 * (codes < 0) for name, codes in rows.groups.items()), 0.0)
        if is_normal and scale == "response":
            noise = noise + model["nugget"] + rows.noise_variance
        field, noise = find_field(model, None), per_site(noise, "noise", m)
        link = predictive_mixture(draws, field, rows.sites, mean_of(model, rows), noise, "nearest", progressbar)
        if is_normal or scale == "link":
            return link.summary(prob) | ({} if threshold is None else {"exceedance": link.exceedance(threshold)})
        own = draws.values[family.parameter] if family.parameter else np.ones(1)
        return observation_summary(family, link, own, np.broadcast_to(rows.trials, m), prob, threshold)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with the columns that it used, to one netCDF file. A failure leaves an earlier file intact.

        It refuses what cannot be written as data: your own covariance, a function of your own in the formula,
        or an unusual prior.
        """
        storage.write(path, self._data, self._specification, self.idata)


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a file that `Fit.save` wrote, under either PyMC. No code from the file is run."""
    data, specification, idata = storage.read(path)
    return Fit(data, specification, build_model(data, specification), idata)
