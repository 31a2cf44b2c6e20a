"""`fit` and `Fit.predict`, a full posterior, beside GPBoost's point estimate and prediction, on real data."""

import sys
import warnings

import numpy as np

from benchmarks.harness import isolated, peak_gb, real_data, report, timed

# Response, covariates, coordinates, our family, and GPBoost's.
CASES = {
    "bcef": ("FCH", ["PTC"], ["x", "y"], "gaussian", "gaussian"),
    "hemlock": ("TSCA", ["MIN", "MAX", "SUP", "WIP", "AET", "DEF"], ["x", "y"], "bernoulli", "bernoulli_logit"),
    "rainfall": ("precip", ["elevation"], ["lon", "lat"], "gamma", "gamma"),
}


def split(name):
    table = real_data(f"{name}.csv" if name == "rainfall" else f"{name}.csv.gz")
    if name == "bcef":
        table = table[table.holdout == 0]
        table = table.assign(holdout=np.arange(len(table)) % 10 == 9)
    return table[table.holdout == 0], table[table.holdout == 1]


def score(name, y, mean):
    if name == "hemlock":
        return float(-np.mean(np.log(np.where(y == 1, mean, 1 - mean))))
    return float(np.sqrt(np.mean((y - mean) ** 2)))


def ours(name, rows=None):
    import pymc_blocknngp as bn

    (response, covariates, sites, family, _), (table, held) = CASES[name], split(name)
    table = table[:rows]
    formula, y = f"{response} ~ {' + '.join(covariates)}", held[response].to_numpy()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*lonlat=True")  # degrees as plane coordinates, as for the peer
        fitting, fit = timed(
            lambda: bn.fit(formula, table, sites=sites, family=family, random_seed=0, progressbar=False)
        )
    predicting, result = timed(lambda: fit.predict(held, progressbar=False))
    covered = float(np.mean((result.lower <= y) & (y <= result.upper)))
    return {
        "fit": fitting,
        "predict": predicting,
        "score": score(name, y, result["mean"]),
        "covered": covered,
        "memory": peak_gb(),
    }


def peer(name):
    import gpboost

    (response, covariates, sites, _, family), (table, held) = CASES[name], split(name)
    x, x_new = (np.column_stack([np.ones(len(each)), each[covariates]]) for each in (table, held))

    def fit():
        model = gpboost.GPModel(
            gp_coords=table[sites].to_numpy(), cov_function="exponential", gp_approx="vecchia", likelihood=family
        )
        model.fit(y=table[response].to_numpy(float), X=x)
        return model

    fitting, model = timed(fit)
    predicting, result = timed(
        lambda: model.predict(gp_coords_pred=held[sites].to_numpy(), X_pred=x_new, predict_var=True)
    )
    return {"fit": fitting, "predict": predicting, "score": score(name, held[response].to_numpy(), result["mu"])}


def main(names=tuple(CASES)):
    rows = []
    for name in (each for each in names if each in CASES):
        isolated(ours, name, 2000)  # warms the caches
        us, them = isolated(ours, name), isolated(peer, name)
        rows.append(
            {
                "data": name,
                "fit + predict (s)": f"{us['fit']:.1f} + {us['predict']:.1f}",
                "GPBoost (s)": f"{them['fit']:.1f} + {them['predict']:.1f}",
                "times faster": (them["fit"] + them["predict"]) / (us["fit"] + us["predict"]),
                "score": us["score"],
                "GPBoost's": them["score"],
                "95% coverage": "" if name == "hemlock" else us["covered"],
                "peak GB": us["memory"],
            }
        )
        print(rows[-1], file=sys.stderr, flush=True)
    report("Real data (the score is RMSE, or log loss for hemlock)", rows)


if __name__ == "__main__":
    main(*[sys.argv[1:]] * (len(sys.argv) > 1))
