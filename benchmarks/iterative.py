"""The iterative back end: beside the exact one, beside GPBoost's, and up to a million sites."""

import subprocess
import tempfile

import numpy as np
import pandas as pd

from benchmarks.harness import QUIET, isolated, peak_gb, real_data, sized, timed
from benchmarks.posteriors import estimates
from benchmarks.regression import CASES, split
from benchmarks.simulations import SITES, large_field

LARGE, HUGE = sized((100_000, 1_000_000), (200, 300))
NEW_SITES = sized(10_000, 50)
PEER_PATIENCE = 8.5  # GPBoost is stopped after so many times our time
TRUTH = {"beta[Intercept]": 1.0, "beta[x]": 0.5, "variance": 0.5, "lengthscale": 0.05}
COMPARED = [
    ("hemlock", "bernoulli", "matern12"),
    ("flight lines", "poisson", "matern12"),
    ("uniform", "poisson", "matern32"),
    ("uniform", "bernoulli", "matern12"),
    ("flight lines", "bernoulli", "matern32"),
]


def simulated(n, layout="uniform", family="poisson", cov="matern12"):
    """Rows to fit and new ones, in the unit square."""
    import pymc as pm

    rng = np.random.default_rng(0)
    sites = rng.random((n + NEW_SITES, 2))
    if layout == "flight lines":
        on_lines = real_data("bcef.csv.gz")[["x", "y"]].drop_duplicates().to_numpy()
        sites = rng.permutation(on_lines)[: n + NEW_SITES]
        sites = (sites - sites.min(axis=0)) / np.ptp(sites, axis=0).max()
    covariance = TRUTH["variance"] * getattr(pm.gp.cov, cov.title())(2, TRUTH["lengthscale"])
    field = large_field(rng, sites, covariance)
    table = pd.DataFrame(sites, columns=SITES).assign(x=rng.normal(size=len(sites)))
    table["eta"] = 1 + 0.5 * table.x + field
    table["y"] = rng.poisson(np.exp(table.eta)) if family == "poisson" else rng.logistic(size=len(field)) < table.eta
    return table[:n], table[n:]


def one_back_end(backend, layout, family, cov):
    import pymc_blocknngp as bn

    options = {"family": family, "cov": cov, "backend": backend} | QUIET
    if layout == "hemlock":
        table, new = split("hemlock")
        formula = CASES["hemlock"].formula()
        options["sites"] = CASES["hemlock"].sites
    else:
        table, new = simulated(LARGE, layout, family, cov)
        formula = "y ~ x"
        options |= {"sites": SITES, "approximation": "laplace"}
    seconds, fit = timed(lambda: bn.fit(formula, table, **options))
    summary = fit.summary()
    return {
        "mean": summary["mean"].tolist(),
        "sd": summary.sd.tolist(),
        "link sd": fit.predict(new, scale="link", progressbar=False).sd.tolist(),
        "seconds": seconds,
        "error": fit.idata.posterior.attrs.get("backend_error"),
    }


def beside_exact(*case):
    ours = isolated(one_back_end, "iterative", *case)
    exact = isolated(one_back_end, "builtin", *case)
    excess_sds = np.divide(ours["link sd"], exact["link sd"]) - 1
    return {
        "data": ", ".join(case),
        "times faster": exact["seconds"] / ours["seconds"],
        "means differ (sds)": np.abs(np.subtract(ours["mean"], exact["mean"]) / exact["sd"]).max(),
        "its own estimate": ours["error"],
        "sds differ (%)": 100 * np.abs(np.divide(ours["sd"], exact["sd"]) - 1).max(),
        "predictive sds, mean (%)": 100 * np.mean(excess_sds),
        "and rms, with Monte Carlo error": 100 * np.sqrt(np.mean(excess_sds**2)),
    }


def ours(n, graph_options=None):
    import pymc_blocknngp as bn

    options = {"sites": SITES, "family": "poisson"} | QUIET
    small, small_new = simulated(min(n, 20_000))  # these load the compiled code
    bn.fit("y ~ x", small, backend="iterative", **options).predict(small_new[:100], progressbar=False)
    table, new = simulated(n)
    if graph_options:
        options["graph"] = bn.multiscale_graph(table[SITES], **graph_options)
    fitting, fit = timed(lambda: bn.fit("y ~ x", table, **options))
    predicting, predicted = timed(lambda: fit.predict(new, scale="link", progressbar=False))
    summary = fit.summary().loc[list(TRUTH)]
    return {
        "fit (s)": fitting,
        "predict (s)": predicting,
        "peak GB": peak_gb(),
        "approximation": fit.idata.posterior.attrs["approximation"],
        "RMSE": float(np.sqrt(np.mean((predicted["mean"] - new.eta) ** 2))),
        "95% coverage": float(new.eta.between(predicted.lower, predicted.upper).mean()),
        "worst parameter (sds)": float(np.abs((summary["mean"] - list(TRUTH.values())) / summary.sd).max()),
    } | {name: estimates(fit)[name] for name in ("variance", "lengthscale")}


def peer(paths, at_truth):
    """GPBoost's whole fit; or, for a score, no fit, but its predictor at the true parameters."""
    import gpboost

    table, new = map(pd.read_pickle, paths)
    x, x_new = (np.column_stack([np.ones(len(rows)), rows.x]) for rows in (table, new))
    options = {"gp_approx": "vecchia", "likelihood": "poisson", "matrix_inversion_method": "iterative"}
    model = gpboost.GPModel(gp_coords=table[SITES].to_numpy(), cov_function="exponential", **options)
    if not at_truth:
        model.fit(y=table.y.to_numpy(float), X=x)
        model.predict(gp_coords_pred=new[SITES].to_numpy(), X_pred=x_new, predict_var=True)
        return {}
    beta, cov_pars = np.split(np.array(list(TRUTH.values())), 2)
    given = {"y": table.y.to_numpy(float), "cov_pars": cov_pars, "offset": x @ beta, "offset_pred": x_new @ beta}
    predicted = model.predict(gp_coords_pred=new[SITES].to_numpy(), predict_response=False, **given)
    return {"RMSE": float(np.sqrt(np.mean((predicted["mu"] - new.eta) ** 2)))}


def save_tables(paths):
    for table, path in zip(simulated(LARGE), paths, strict=True):
        table.to_pickle(path)


def bounded_peer(limit):
    """It is stopped after so many seconds. Its process must not start Numba's threads, so it is handed the tables."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [f"{folder}/table", f"{folder}/new"]
        isolated(save_tables, paths)
        try:
            seconds, _ = timed(lambda: isolated(peer, paths, False, timeout=limit))
        except subprocess.TimeoutExpired:
            seconds = f"stopped at {limit:.0f}"
        return {"fit (s)": seconds} | isolated(peer, paths, True)


def large_rows():
    default = isolated(ours, LARGE)
    yield {"run": "100,000 sites"} | default
    yield {"run": "with a 32/64 graph"} | isolated(ours, LARGE, {"block_size": 32, "n_neighbors": 64})
    yield {"run": "1,000,000 sites"} | isolated(ours, HUGE)
    limit = PEER_PATIENCE * (default["fit (s)"] + default["predict (s)"])
    yield {"run": "GPBoost, 100,000 sites"} | bounded_peer(limit)


TABLES = {
    "Poisson counts: fit, and predict at 10,000 new sites": large_rows,
    "Beside the exact back end": lambda: (beside_exact(*case) for case in sized(COMPARED, COMPARED[:2])),
}
