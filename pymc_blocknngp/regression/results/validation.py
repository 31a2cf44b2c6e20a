"""Cross-validation: predicting each fold from a fit to the others."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_blocknngp.adapters.bridge.compat import groups_of
from pymc_blocknngp.arguments import first_rows
from pymc_blocknngp.cluster.workers import Workers
from pymc_blocknngp.inference.engines.inla import MOST_HYPERPARAMETERS, quick_trace
from pymc_blocknngp.inference.structure.parsing import parse_model
from pymc_blocknngp.notices import collected_warnings, keeps_warning_filters, warn
from pymc_blocknngp.process.distribution.draws import Draws
from pymc_blocknngp.regression.datasets.dataset import Dataset
from pymc_blocknngp.regression.datasets.responses import independent_groups
from pymc_blocknngp.regression.modelling.choices import scales_of, with_graphs
from pymc_blocknngp.regression.modelling.local_sd import with_local_variance
from pymc_blocknngp.regression.modelling.model import build_model
from pymc_blocknngp.regression.priors import Prior
from pymc_blocknngp.regression.results.ceiling import warn_of_rows
from pymc_blocknngp.regression.results.fitted import Advance, Fitted, silently
from pymc_blocknngp.regression.results.leftout import randomised_pit
from pymc_blocknngp.regression.terms.collinearity import outside_span
from pymc_blocknngp.regression.terms.specification import Specification

FOLD_DRAWS = 128  # in each chain of a fold's fit, which is used only to predict
_STARTING_DRAWS = 200  # of the whole fit, whose median and covariance start each fold's search for its mode
_COLUMNS = ["mean", "sd", "lower", "upper", "log_density", "pit"]


class WholeFit(NamedTuple):
    """What every fold needs of the whole fit: the priors that the user chose, and draws from which to start."""

    data: Dataset
    specification: Specification
    users_priors: dict[str, Prior]
    start: dict[str, np.ndarray]

    @classmethod
    def of(cls, fitted: Fitted) -> "WholeFit":
        defaults = fitted.data.default_priors()
        priors = fitted.specification.priors
        users_priors = {name: prior for name, prior in priors.items() if not _is_same(prior, defaults.get(name))}
        draws = Draws.of(fitted.idata, fitted.model).thinned(_STARTING_DRAWS)
        start = {name: values for name, values in draws.values.items() if values[0].size <= MOST_HYPERPARAMETERS}
        return cls(fitted.data, fitted.specification, users_priors, start)


class Fold(NamedTuple):
    """The positions that are `held` out. Each fold has a seed of its own, so where it runs changes nothing."""

    label: object
    held: np.ndarray
    seed: int


def _is_same(prior: Prior, other: Prior | None) -> bool:
    """Return whether two priors are the same up to rounding."""
    if other is None or prior.name != other.name or list(prior.arguments) != list(other.arguments):
        return False
    return all(np.allclose(value, other.arguments[key], rtol=1e-9, atol=0) for key, value in prior.arguments.items())


def validated(
    fitted: Fitted, labels: pd.Series, workers: Workers, rng: np.random.Generator, advance: Advance
) -> pd.DataFrame:
    """Return the table of `Fit.cross_validate`, and repeat each distinct warning of the folds' fits once."""
    codes, names = pd.factorize(labels, sort=False)
    folds = [Fold(name, np.flatnonzero(codes == code), int(rng.integers(2**62))) for code, name in enumerate(names)]
    results = workers.mapper(WholeFit.of(fitted))(validate_fold, folds)
    values = np.empty((len(labels), len(_COLUMNS)))
    first_fold_to_say: dict[str, object] = {}
    for fold, (fold_values, messages) in zip(folds, results, strict=True):
        values[fold.held] = fold_values
        for message in messages:
            first_fold_to_say.setdefault(message, fold.label)
        advance(1)
    for message, label in first_fold_to_say.items():
        warn(f"without the fold {label!r}: {message}")
    return pd.concat([labels.reset_index(drop=True).rename("fold"), pd.DataFrame(values, columns=_COLUMNS)], axis=1)


@keeps_warning_filters
def validate_fold(whole: WholeFit, fold: Fold) -> tuple[np.ndarray, list[str]]:
    """Return the table's columns for a fold's rows, and the warnings of the fit to the other rows."""
    data = whole.data
    rest = data.subset(np.setdiff1d(np.arange(len(data.y)), fold.held))
    if not data.family.is_informative(rest.y):
        raise ValueError(f"without the fold {fold.label!r} the response is constant, or a hurdle's has no zeros")
    rng = np.random.default_rng(fold.seed)
    held = data.subset(fold.held)
    with collected_warnings() as messages, np.errstate(all="ignore"):
        _warn_of_lost_levels(held, rest)
        fitted = _refitted(whole, rest, rng)
        predictive = fitted.predictive(fitted.draws(), held.rows, Workers(), silently)
        columns = predictive.summary("response", 0.95, None)
        columns["log_density"] = predictive.log_density(held.y)
        columns["pit"] = randomised_pit(predictive, held.y, rng)
        warn_of_rows(predictive.rests_on_ceiling(), held.kept)
    return np.column_stack([columns[name] for name in _COLUMNS]), messages


def _refitted(whole: WholeFit, rest: Dataset, rng: np.random.Generator) -> Fitted:
    """Fit some of the rows roughly, with default priors, graphs and a local sd that are made anew from them."""
    specification = whole.specification._replace(priors=_fold_priors(whole, rest), method="inla")
    # A latent field's own graph may hold sites that have no rows, but the response form's must match them.
    specification = with_graphs(rest, specification, scales_of(specification), use_given=specification.latent)
    specification, _ = with_local_variance(rest, specification, whole.start)
    models = [build_model(rest, specification, responses) for responses in independent_groups(rest.responses())]
    posteriors = []
    for model in models:
        parsed_model = parse_model(model)
        trace = quick_trace(
            parsed_model, specification.backend, specification.approximation, whole.start, FOLD_DRAWS, rng
        )
        posteriors.append(groups_of(trace)["posterior"])
    model = models[0] if len(models) == 1 else build_model(rest, specification)
    return Fitted(rest, specification, model, xr.merge(posteriors))


def _fold_priors(whole: WholeFit, rest: Dataset) -> dict[str, Prior]:
    """Return the user's priors, and otherwise the fold's own defaults.

    The whole fit's stay where the fold leaves a coefficient without a scale, and for a correlation across a time step.
    """
    defaults = rest.default_priors()
    priors = dict(whole.specification.priors)
    for name in priors:
        if name in whole.users_priors or name.endswith("rho"):
            continue
        sds = np.asarray(defaults[name].arguments.get("sigma", 1.0))
        if np.isfinite(sds).all() and sds.all():
            priors[name] = defaults[name]
    return priors


def _warn_of_lost_levels(held: Dataset, rest: Dataset) -> None:
    """Name the held-out rows that need a combination of coefficients which the other folds cannot estimate."""
    is_lost = np.zeros(len(held.y), bool)
    for predictor in held.predictors.values():
        is_lost |= outside_span(predictor.fixed.matrix(held.rows), predictor.fixed.matrix(rest.rows))
    if is_lost.any():
        in_table = held.kept.copy()
        in_table[held.kept] = is_lost
        warn(
            f"it holds every row of a level, or all the variation of a covariate, so the predictions in "
            f"{first_rows(in_table)} rest on the prior alone. Use other folds, or make that term a random effect"
        )
