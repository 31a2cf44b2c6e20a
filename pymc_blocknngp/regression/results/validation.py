"""Cross-validation: predicting each fold from a fit to the others."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_blocknngp.adapters.bridge.compat import groups_of
from pymc_blocknngp.adapters.runtime.progress import progress
from pymc_blocknngp.arguments import first_rows
from pymc_blocknngp.cluster.workers import Workers
from pymc_blocknngp.inference.engines.inla import quick_trace
from pymc_blocknngp.inference.engines.many import MOST_HYPERPARAMETERS
from pymc_blocknngp.inference.structure.parsing import parse_model
from pymc_blocknngp.notices import collected_warnings, keeps_warning_filters, warn
from pymc_blocknngp.process.distribution.draws import Draws
from pymc_blocknngp.regression.datasets.dataset import Dataset
from pymc_blocknngp.regression.datasets.outcomes import independent_groups
from pymc_blocknngp.regression.datasets.study import Data, Study
from pymc_blocknngp.regression.modelling.choices import scales_of, with_graphs
from pymc_blocknngp.regression.modelling.local_sd import with_local_variance
from pymc_blocknngp.regression.modelling.model import build_model
from pymc_blocknngp.regression.priors import Prior
from pymc_blocknngp.regression.results.ceiling import warn_of_rows
from pymc_blocknngp.regression.results.fitted import Fitted, silently
from pymc_blocknngp.regression.results.leftout import randomised_pit
from pymc_blocknngp.regression.terms.collinearity import outside_span
from pymc_blocknngp.regression.terms.specification import Specification

FOLD_DRAWS = 128  # in each chain of a fold's fit, which is used only to predict
_STARTING_DRAWS = 200  # of the whole fit, whose median and covariance start each fold's search for its mode
_COLUMNS = ["mean", "sd", "lower", "upper", "log_density", "pit"]


class WholeFit(NamedTuple):
    """What every fold needs of the whole fit: the priors that the user chose, and draws from which to start."""

    data: Data
    specification: Specification
    users_priors: dict[str, Prior]
    start: dict[str, np.ndarray]

    @classmethod
    def of(cls, fitted: Fitted) -> "WholeFit":
        defaults = fitted.whole.default_priors()
        priors = fitted.specification.priors
        users_priors = {name: prior for name, prior in priors.items() if not _is_same(prior, defaults.get(name))}
        draws = Draws.of(fitted.idata, fitted.model).thinned(_STARTING_DRAWS)
        start = {name: values for name, values in draws.values.items() if values[0].size <= MOST_HYPERPARAMETERS}
        return cls(fitted.whole, fitted.specification, users_priors, start)


class Fold(NamedTuple):
    """The positions that are `held` out, by their response's prefix. With its own seed, a fold can run anywhere."""

    label: object
    held: dict[str, np.ndarray]
    seed: int


def _is_same(prior: Prior, other: Prior | None) -> bool:
    """Return whether two priors are the same up to rounding."""
    if other is None or prior.name != other.name or list(prior.arguments) != list(other.arguments):
        return False
    return all(np.allclose(value, other.arguments[key], rtol=1e-9, atol=0) for key, value in prior.arguments.items())


def validated(
    responses: Sequence[Fitted], labels: Sequence[pd.Series], workers: Workers, rng: np.random.Generator,
    progressbar: bool,
) -> list[pd.DataFrame]:  # fmt: skip
    """Return the table of `Fit.cross_validate` for each response, and repeat each distinct warning of the folds once.

    `labels` has the folds of each response's rows. Any other response of the model keeps all its rows in every fold.
    """
    prefixes = [fitted.data.prefix for fitted in responses]
    codes, names = pd.factorize(pd.concat(labels), sort=False)
    codes_by_prefix = dict(zip(prefixes, np.split(codes, np.cumsum(list(map(len, labels)))[:-1]), strict=True))
    folds = []
    for code, name in enumerate(names):
        held = {prefix: np.flatnonzero(own == code) for prefix, own in codes_by_prefix.items() if code in own}
        folds.append(Fold(name, held, seed=int(rng.integers(2**62))))

    values = {prefix: np.empty((len(own), len(_COLUMNS))) for prefix, own in codes_by_prefix.items()}
    first_fold_to_say: dict[str, object] = {}
    with progress("Cross-validating", len(folds), progressbar) as advance:
        results = workers.mapper(WholeFit.of(responses[0]))(validate_fold, folds)
        for fold, (fold_values, messages) in zip(folds, results, strict=True):
            for prefix, held_values in fold_values.items():
                values[prefix][fold.held[prefix]] = held_values
            for message in messages:
                first_fold_to_say.setdefault(message, fold.label)
            advance(1)
    for message, label in first_fold_to_say.items():
        warn(f"without the fold {label!r}: {message}")
    return [
        pd.concat([own.reset_index(drop=True).rename("fold"), pd.DataFrame(values[prefix], columns=_COLUMNS)], axis=1)
        for prefix, own in zip(prefixes, labels, strict=True)
    ]


@keeps_warning_filters
def validate_fold(whole: WholeFit, fold: Fold) -> tuple[dict[str, np.ndarray], list[str]]:
    """Return the table's columns for each response's held rows, and the warnings of the fit to the other rows."""
    rest = whole.data.restricted(lambda data: np.setdiff1d(np.arange(len(data.y)), fold.held.get(data.prefix, [])))
    held = {
        data.prefix: data.subset(fold.held[data.prefix]) for data in whole.data.datasets if data.prefix in fold.held
    }
    for data in rest.datasets:
        if not len(data.y) or not data.family.is_informative(data.y):
            name = f" '{data.prefix.removesuffix('_')}'" if data.prefix else ""
            raise ValueError(
                f"without the fold {fold.label!r} the response{name} is constant, or a hurdle's has no zeros"
            )
    rng = np.random.default_rng(fold.seed)
    values = {}
    with collected_warnings() as messages, np.errstate(all="ignore"):
        for data in held.values():
            _warn_of_lost_levels(data, rest)
        for fitted in _refitted(whole, rest, list(held), rng):
            values[fitted.data.prefix] = _scored(fitted, held[fitted.data.prefix], rng)
    return values, messages


def _scored(fitted: Fitted, held: Dataset, rng: np.random.Generator) -> np.ndarray:
    """Return the table's columns for rows that the fit has not seen."""
    predictive = fitted.predictive(fitted.draws(), held.rows, Workers(), silently)
    columns = predictive.summary("response", 0.95, None)
    columns["log_density"] = held.marks.log_density(predictive, held.y)
    columns["pit"] = randomised_pit(predictive, held, rng)
    warn_of_rows(predictive.rests_on_ceiling(), held.kept)
    return np.column_stack([columns[name] for name in _COLUMNS])


def _refitted(whole: WholeFit, rest: Data, prefixes: list[str], rng: np.random.Generator) -> list[Fitted]:
    """Fit the responses with these prefixes roughly, together with all that inform them.

    The default priors, the graphs and any local sd are made anew from the `rest` of the rows.
    """
    groups = [group for group in independent_groups(rest.outcomes()) if any(own.prefix in prefixes for own in group)]
    outcomes = [outcome for group in groups for outcome in group]
    specification = whole.specification._replace(priors=_fold_priors(whole, rest), method="inla")
    # A latent field's own graph may hold sites that have no rows, but the response form's must match them.
    specification = with_graphs(rest, specification, scales_of(specification), specification.latent, outcomes)
    specification, _ = with_local_variance(rest, specification, whole.start)
    models = [build_model(rest, specification, group) for group in groups]
    posteriors = []
    for model in models:
        parsed_model = parse_model(model)
        trace = quick_trace(
            parsed_model, specification.backend, specification.approximation, whole.start, FOLD_DRAWS, rng
        )
        posteriors.append(groups_of(trace)["posterior"])
    model = models[0] if len(models) == 1 else build_model(rest, specification, outcomes)
    posterior = xr.merge(posteriors)
    study = rest if isinstance(rest, Study) else None
    return [Fitted(data, specification, model, posterior, study) for data in rest.datasets if data.prefix in prefixes]


def _fold_priors(whole: WholeFit, rest: Data) -> dict[str, Prior]:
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


def _warn_of_lost_levels(held: Dataset, rest: Data) -> None:
    """Name the held-out rows that need a combination of coefficients which the other folds cannot estimate."""
    is_lost = np.zeros(len(held.y), bool)
    (own_rest,) = (data for data in rest.datasets if data.prefix == held.prefix)
    for predictor in held.predictors.values():
        is_lost |= outside_span(predictor.fixed.matrix(held.rows), predictor.fixed.matrix(own_rest.rows))
    if held.shared is not None:
        fixed = held.shared.predictor.fixed
        is_lost |= outside_span(fixed.matrix(held.rows), np.vstack([fixed.matrix(data.rows) for data in rest.datasets]))
    if is_lost.any():
        in_table = held.kept.copy()
        in_table[held.kept] = is_lost
        warn(
            f"it holds every row of a level, or all the variation of a covariate, so the predictions in "
            f"{first_rows(in_table)} rest on the prior alone. Use other folds, or make that term a random effect"
        )
