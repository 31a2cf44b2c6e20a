"""Cross-validation: cutting the rows into folds, and predicting each from a fit to the others."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_blocknngp.adapters.bridge.compat import groups_of
from pymc_blocknngp.arguments import as_count, first_rows
from pymc_blocknngp.cluster.workers import Workers
from pymc_blocknngp.inference.engines.inla import MOST_HYPERPARAMETERS, quick_trace
from pymc_blocknngp.inference.structure.parsing import parse_model
from pymc_blocknngp.notices import collected_warnings, keeps_warning_filters, warn
from pymc_blocknngp.process.distribution.draws import Draws
from pymc_blocknngp.process.graph.blockgraph import scale_of
from pymc_blocknngp.process.graph.sites import canonical_order
from pymc_blocknngp.regression.datasets.dataset import Dataset
from pymc_blocknngp.regression.datasets.predictors import outside_span
from pymc_blocknngp.regression.modelling.choices import with_graphs
from pymc_blocknngp.regression.modelling.defaults import default_priors
from pymc_blocknngp.regression.modelling.model import build_model
from pymc_blocknngp.regression.modelling.pilot import with_local_variance
from pymc_blocknngp.regression.modelling.priors import Prior
from pymc_blocknngp.regression.modelling.specification import Specification, parts_of
from pymc_blocknngp.regression.results.ceiling import warn_of_rows
from pymc_blocknngp.regression.results.fitted import Advance, Fitted
from pymc_blocknngp.regression.results.leftout import randomised_pit

FOLD_DRAWS = 128  # in each chain of a fold's fit, which is used only to predict

COLUMNS = ["mean", "sd", "lower", "upper", "log_density", "pit"]


def dealt_folds(data: Dataset, count: int, block_size: float | None, rng: np.random.Generator) -> np.ndarray:
    """Rows, or whole blocks of space, go in random order to the fold that has the fewest rows so far."""
    count, sites, size = as_count(count, "folds", 2), data.rows.sites, len(data.y)
    if block_size is None:
        if count > size:
            raise ValueError(f"folds={count} is more than the {size} fitted rows")
        return rng.permutation(size) % count
    if not (np.isscalar(block_size) and np.isreal(block_size) and 0 < block_size < np.inf):  # type: ignore[operator]
        raise ValueError(f"block_size must be a positive number, in the lengthscale's unit; got {block_size!r}")
    if not sites.shape[1]:
        raise ValueError("block_size= needs coordinates: give sites= to fit")
    cells = np.floor((sites - sites.min(axis=0)) / block_size)
    order = canonical_order(cells)
    blocks = np.empty(size, np.int64)
    blocks[order] = np.cumsum(np.append(0, np.diff(cells[order], axis=0).any(axis=1)))
    if len(sizes := np.bincount(blocks)) < count:
        raise ValueError(
            f"block_size={block_size:g} gives {len(sizes)} block(s), fewer than the {count} folds; lower it"
        )
    folds, loads = np.empty(len(sizes), np.int64), np.zeros(count)
    for block in rng.permutation(len(sizes)):
        folds[block] = loads.argmin()
        loads[folds[block]] += sizes[block]
    return folds[blocks]


def checked_labels(labels: pd.Series, data: Dataset) -> pd.Series:
    """Given folds, for all the table's rows or for the fitted ones."""
    if len(labels) not in (len(data.kept), len(data.y)):
        raise ValueError(f"folds must have a label for each of the {len(data.y):,} fitted rows; got {len(labels):,}")
    labels = labels[data.kept] if len(labels) == len(data.kept) else labels
    if labels.isna().any():
        raise ValueError(f"folds is missing in {first_rows(labels.isna().to_numpy())} of the fitted rows")
    if labels.nunique() < 2:
        raise ValueError("folds must have at least two different labels")
    return labels


class Folding(NamedTuple):
    """What every fold needs: the priors that the user `chose`, and draws of the full fit from which to start."""

    data: Dataset
    specification: Specification
    chosen: dict[str, Prior]
    start: dict[str, np.ndarray]

    @classmethod
    def of(cls, fitted: Fitted) -> "Folding":
        data, specification, model, idata = fitted
        defaults, draws = default_priors(data, specification.fields), Draws.of(idata, model).thinned(200)
        chosen = {name: each for name, each in specification.priors.items() if not _is_same(each, defaults.get(name))}
        return cls(
            data,
            specification,
            chosen,
            {name: e for name, e in draws.values.items() if e[0].size <= MOST_HYPERPARAMETERS},
        )


def _is_same(prior: Prior, other: Prior | None) -> bool:
    if other is None or (prior.name, list(prior.arguments)) != (other.name, list(other.arguments)):
        return False
    return all(np.allclose(each, other.arguments[key], rtol=1e-9, atol=0) for key, each in prior.arguments.items())


@keeps_warning_filters
def validate_fold(folding: Folding, task: tuple[Any, np.ndarray, int]) -> tuple[np.ndarray, list[str]]:
    """The `COLUMNS` for a fold's rows, and the warnings of its fit. Priors, graphs and local sd are made anew."""
    (data, whole, chosen, start), (label, held, seed) = folding, task
    rest, rng = data.subset(np.setdiff1d(np.arange(len(data.y)), held)), np.random.default_rng(seed)
    if not np.ptp(rest.y) or (data.family.is_hurdle and rest.y.all()):
        raise ValueError(f"without the fold {label!r} the response is constant, or a hurdle's has no zeros")
    is_held = np.zeros(len(data.kept), bool)
    is_held[np.flatnonzero(data.kept)[held]] = True
    with collected_warnings() as messages, np.errstate(all="ignore"):
        _warn_of_lost_levels(data, rest, held, is_held)
        defaults = default_priors(rest, whole.fields)
        priors = {name: chosen.get(name) or _fold_prior(name, defaults[name], whole) for name in whole.priors}
        fields = (
            whole.fields if whole.latent else {n: dataclasses.replace(e, graph=None) for n, e in whole.fields.items()}
        )
        specification = whole._replace(fields=fields, priors=priors, method="inla")
        specification = with_graphs(rest, specification, {name: scale_of(e) for name, e in whole.graphs.items()})
        specification = with_local_variance(rest, specification, start)[0]
        models = [build_model(rest, specification, [part]) for part in parts_of(data)]
        options = whole.backend, whole.approximation, start, FOLD_DRAWS, rng
        traces = [quick_trace(parse_model(each), *options) for each in models]
        trace = xr.merge([groups_of(each)["posterior"] for each in traces])
        fitted = Fitted(rest, specification, models[0] if len(models) == 1 else build_model(rest, specification), trace)
        predictive, y = (
            fitted.predictive(fitted.draws(), data.rows.take(held), Workers(), lambda steps: None),
            data.y[held],
        )
        columns = predictive.summary("response", 0.95, None)
        columns |= {"log_density": predictive.log_density(y), "pit": randomised_pit(predictive, y, rng)}
        warn_of_rows(predictive.rests_on_ceiling(), is_held)
    return np.column_stack([columns[name] for name in COLUMNS]), messages


def validated(
    fitted: Fitted, labels: pd.Series, workers: Workers, rng: np.random.Generator, advance: Advance
) -> pd.DataFrame:
    """The table of all the folds. Each has a seed of its own, so where it runs changes nothing."""
    codes, names = pd.factorize(labels, sort=False)
    tasks = [(name, np.flatnonzero(codes == k), int(rng.integers(2**62))) for k, name in enumerate(names)]
    values = np.empty((len(labels), len(COLUMNS)))
    said: dict[str, Any] = {}
    for (name, rows, _), (found, messages) in zip(
        tasks, workers.mapper(Folding.of(fitted))(validate_fold, tasks), strict=True
    ):
        values[rows] = found
        said |= {each: name for each in messages if each not in said}
        advance(1)
    for message, name in said.items():
        warn(f"without the fold {name!r}: {message}")
    return pd.concat([labels.reset_index(drop=True).rename("fold"), pd.DataFrame(values, columns=COLUMNS)], axis=1)


def _fold_prior(name: str, default: Prior, whole: Specification) -> Prior:
    """The fold's own default, unless its rows leave a coefficient without a scale. A step in time is the whole's."""
    sds = np.asarray(default.arguments.get("sigma", 1.0))
    has_scale = np.isfinite(sds).all() and sds.all()
    return default if has_scale and not name.endswith("rho") else whole.priors[name]


def _warn_of_lost_levels(data: Dataset, rest: Dataset, held: np.ndarray, is_held: np.ndarray) -> None:
    """Name the held-out rows that need a combination of coefficients which the other folds cannot estimate."""
    is_lost = np.zeros(len(held), bool)
    for key, terms in data.rows.predictors.items():
        is_lost |= outside_span(terms.x[held], rest.rows.predictors[key].x)
    if is_lost.any():
        rows = is_held.copy()
        rows[is_held] = is_lost
        warn(
            f"it holds every row of a level, or all the variation of a covariate, so the predictions in "
            f"{first_rows(rows)} rest on the prior alone. Use other folds, or make that term a random effect"
        )
