"""`fit` and `Fit.predict`, a full posterior, beside GPBoost's point estimate and prediction, on real data."""

import warnings
from typing import NamedTuple

import numpy as np

from benchmarks.harness import QUIET, isolated, peak_gb, real_data, thinned, timed


class Case(NamedTuple):
    file: str
    response: str
    covariates: list[str]
    sites: list[str]
    family: str

    def formula(self):
        return f"{self.response} ~ {' + '.join(self.covariates)}"


CASES = {
    "bcef": Case("bcef.csv.gz", "FCH", ["PTC"], ["x", "y"], "gaussian"),
    "hemlock": Case("hemlock.csv.gz", "TSCA", ["MIN", "MAX", "SUP", "WIP", "AET", "DEF"], ["x", "y"], "bernoulli"),
    "rainfall": Case("rainfall.csv", "precip", ["elevation"], ["lon", "lat"], "gamma"),
}
PEER_FAMILIES = {"gaussian": "gaussian", "bernoulli": "bernoulli_logit", "gamma": "gamma"}


def split(name):
    """The rows to fit, and those that are held out."""
    table = real_data(CASES[name].file)
    if name == "bcef":
        table = table[table.holdout == 0]
        table = table.assign(holdout=np.arange(len(table)) % 10 == 9)
    table = thinned(table, 250)
    return table[table.holdout == 0], table[table.holdout == 1]


def score(name, y, mean):
    if name == "hemlock":
        return float(-np.mean(np.log(np.where(y == 1, mean, 1 - mean))))
    return float(np.sqrt(np.mean((y - mean) ** 2)))


def ours(name, n_rows=None):
    import pymc_blocknngp as bn

    case = CASES[name]
    table, held = split(name)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*lonlat=True")  # degrees as plane coordinates, as for the peer
        options = {"sites": case.sites, "family": case.family} | QUIET
        fitting, fit = timed(lambda: bn.fit(case.formula(), table[:n_rows], **options))
    predicting, predicted = timed(lambda: fit.predict(held, progressbar=False))
    y = held[case.response]
    return {
        "fit": fitting,
        "predict": predicting,
        "score": score(name, y, predicted["mean"]),
        "covered": float(y.between(predicted.lower, predicted.upper).mean()),
        "memory": peak_gb(),
    }


def peer(name):
    import gpboost

    case = CASES[name]
    table, held = split(name)
    x, x_new = (np.column_stack([np.ones(len(rows)), rows[case.covariates]]) for rows in (table, held))

    def fit():
        options = {"cov_function": "exponential", "gp_approx": "vecchia", "likelihood": PEER_FAMILIES[case.family]}
        model = gpboost.GPModel(gp_coords=table[case.sites].to_numpy(), **options)
        model.fit(y=table[case.response].to_numpy(float), X=x)
        return model

    fitting, model = timed(fit)
    new_sites = held[case.sites].to_numpy()
    predicting, predicted = timed(lambda: model.predict(gp_coords_pred=new_sites, X_pred=x_new, predict_var=True))
    return {"fit": fitting, "predict": predicting, "score": score(name, held[case.response], predicted["mu"])}


def beside_peer(name):
    isolated(ours, name, 2000)  # warms the caches
    us = isolated(ours, name)
    them = isolated(peer, name)
    return {
        "data": name,
        "fit + predict (s)": f"{us['fit']:.1f} + {us['predict']:.1f}",
        "GPBoost (s)": f"{them['fit']:.1f} + {them['predict']:.1f}",
        "times faster": (them["fit"] + them["predict"]) / (us["fit"] + us["predict"]),
        "score": us["score"],
        "GPBoost's": them["score"],
        "95% coverage": "" if name == "hemlock" else us["covered"],
        "peak GB": us["memory"],
    }


TABLES = {"Real data (the score is RMSE, or log loss for hemlock)": lambda: map(beside_peer, CASES)}
