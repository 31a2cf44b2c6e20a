"""The iterative back end: beside the exact one, beside GPBoost's, and up to a million sites."""

import itertools
import subprocess
import sys
import tempfile

import numpy as np
import pandas as pd

from benchmarks.harness import QUIET, estimates, isolated, on_two_cores, peak_gb, real_data, report, timed
from benchmarks.regression import CASES, split

NEW = 10_000
TRUTH = {"beta[Intercept]": 1.0, "beta[x]": 0.5, "variance": 0.5, "lengthscale": 0.05}
COMPARED = [
    ("bernoulli", "matern12", "hemlock"),
    *itertools.product(("poisson", "bernoulli"), ("matern12", "matern32"), ("uniform", "flight lines")),
]


def simulated(n, family="poisson", cov="matern12", lines=False):
    """Rows to fit and new ones, in the unit square. The field comes from a graph that is not the fitted one."""
    import pymc as pm

    import pymc_blocknngp as bn
    from pymc_blocknngp.process.distribution.matrices import checked_factors
    from pymc_blocknngp.process.graph.blockgraph import layout_of
    from pymc_blocknngp.process.numerics.factors import colour

    rng = np.random.default_rng(0)
    sites = rng.random((n + NEW, 2))
    if lines:
        sites = rng.permutation(real_data("bcef.csv.gz")[["x", "y"]].drop_duplicates().to_numpy())[: n + NEW]
        sites = (sites - sites.min(axis=0)) / np.ptp(sites, axis=0).max()
    graph = bn.multiscale_graph(sites, block_size=24, n_neighbors=56)
    kernel = TRUTH["variance"] * getattr(pm.gp.cov, cov.title())(2, TRUTH["lengthscale"])
    w = colour(*layout_of(graph)[1:], checked_factors(graph, kernel), rng.normal(size=(1, len(sites))))[0]
    table = pd.DataFrame({"east": sites[:, 0], "north": sites[:, 1], "x": rng.normal(size=len(sites))})
    table["eta"] = 1 + 0.5 * table.x + w
    table["y"] = rng.poisson(np.exp(table.eta)) if family == "poisson" else rng.logistic(size=len(w)) < table.eta
    return table[:n], table[n:]


def fitted(table, **options):
    import pymc_blocknngp as bn

    return bn.fit("y ~ x", table, sites=["east", "north"], **{"family": "poisson"} | options, **QUIET)


def one_back_end(backend, family, cov, where):
    import pymc_blocknngp as bn

    if where == "hemlock":
        (table, new), formula = split("hemlock"), f"TSCA ~ {' + '.join(CASES['hemlock'][1])}"
        seconds, fit = timed(lambda: bn.fit(formula, table, sites=["x", "y"], family=family, backend=backend, **QUIET))
    else:
        table, new = simulated(100_000, family, cov, where == "flight lines")
        seconds, fit = timed(lambda: fitted(table, family=family, cov=cov, backend=backend, approximation="laplace"))
    summary, link = fit.summary(), fit.predict(new, scale="link", progressbar=False)
    found = {"mean": summary["mean"], "sd": summary.sd, "link sd": link.sd}
    return {name: each.tolist() for name, each in found.items()} | {
        "seconds": seconds,
        "error": fit.idata.posterior.attrs.get("backend_error"),
    }


def beside_exact(family, cov, where):
    label = {"data": f"{where}, {family}, {cov}"}
    try:
        ours = isolated(one_back_end, "iterative", family, cov, where)
    except RuntimeError as error:
        if "iterative back end" not in str(error).splitlines()[-1]:
            raise
        return label | {"times faster": "refused"}
    exact = isolated(one_back_end, "builtin", family, cov, where)
    ratios = np.divide(ours["link sd"], exact["link sd"]) - 1
    return label | {
        "times faster": exact["seconds"] / ours["seconds"],
        "means differ (sds)": np.abs(np.subtract(ours["mean"], exact["mean"]) / exact["sd"]).max(),
        "its own estimate": ours["error"],
        "sds differ (%)": 100 * np.abs(np.divide(ours["sd"], exact["sd"]) - 1).max(),
        "predictive sds, mean (%)": 100 * np.mean(ratios),
        "and rms, with Monte Carlo error": 100 * np.sqrt(np.mean(ratios**2)),
    }


def ours(n, options=None):
    import pymc_blocknngp as bn

    (table, new), small = simulated(n), simulated(20_000)
    fitted(small[0], backend="iterative").predict(small[1][:100], progressbar=False)  # loads the compiled code
    graph = options and bn.multiscale_graph(table[["east", "north"]], **options)
    fitting, fit = timed(lambda: fitted(table, graph=graph))
    predicting, result = timed(lambda: fit.predict(new, scale="link", progressbar=False))
    summary = fit.summary().loc[list(TRUTH)]
    return {
        "fit (s)": fitting,
        "predict (s)": predicting,
        "peak GB": peak_gb(),
        "approximation": fit.idata.posterior.attrs["approximation"],
        "RMSE": float(np.sqrt(np.mean((result["mean"] - new.eta) ** 2))),
        "95% coverage": float(new.eta.between(result.lower, result.upper).mean()),
        "worst parameter (sds)": float(np.abs((summary["mean"] - list(TRUTH.values())) / summary.sd).max()),
    } | {name: estimates(fit)[name] for name in ("variance", "lengthscale")}


def peer(paths, at_truth):
    """Its whole fit; or, for a score, no fit, but its predictor at the true parameters."""
    import gpboost

    table, new = map(pd.read_pickle, paths)
    (x, x_new), sites = (np.column_stack([np.ones(len(e)), e.x]) for e in (table, new)), ["east", "north"]
    options = {"gp_approx": "vecchia", "likelihood": "poisson", "matrix_inversion_method": "iterative"}
    model = gpboost.GPModel(gp_coords=table[sites].to_numpy(), cov_function="exponential", **options)
    if not at_truth:
        model.fit(y=table.y.to_numpy(float), X=x)
        model.predict(gp_coords_pred=new[sites].to_numpy(), X_pred=x_new, predict_var=True)
        return {}
    beta, cov_pars = np.split(np.array(list(TRUTH.values())), 2)
    given = {"y": table.y.to_numpy(float), "cov_pars": cov_pars, "offset": x @ beta, "offset_pred": x_new @ beta}
    result = model.predict(gp_coords_pred=new[sites].to_numpy(), predict_response=False, **given)
    return {"RMSE": float(np.sqrt(np.mean((result["mu"] - new.eta) ** 2)))}


def bounded_peer(limit):
    """It is stopped after so many seconds. Its process must not start Numba's threads, so it is handed the tables."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [f"{folder}/{name}" for name in ("table", "new")]
        for each, path in zip(simulated(100_000), paths, strict=True):
            each.to_pickle(path)
        try:
            seconds = timed(lambda: isolated(peer, paths, False, timeout=limit))[0]
        except subprocess.TimeoutExpired:
            seconds = f"stopped at {limit:.0f}"
        return {"fit (s)": seconds} | isolated(peer, paths, True)


def main(parts=("exact", "peer", "graph", "million")):
    if "exact" in parts:
        report("Beside the exact back end", on_two_cores(beside_exact, COMPARED))
    if set(parts) != {"exact"}:
        report("Poisson counts: fit, and predict at 10,000 new sites", large_runs(parts))


def large_runs(parts):
    yield {"run": "100,000 sites"} | (first := isolated(ours, 100_000))
    if "graph" in parts:
        yield {"run": "with a 32/64 graph"} | isolated(ours, 100_000, {"block_size": 32, "n_neighbors": 64})
    if "million" in parts:
        yield {"run": "1,000,000 sites"} | isolated(ours, 1_000_000)
    if "peer" in parts:
        yield {"run": "GPBoost, 100,000 sites"} | bounded_peer(8.5 * (first["fit (s)"] + first["predict (s)"]))


if __name__ == "__main__":
    main(*[sys.argv[1:]] * (len(sys.argv) > 1))
