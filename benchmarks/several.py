"""Models with several fields, linear maps and many levels: beside NUTS, and at scale."""

import sys

import numpy as np

from benchmarks.harness import QUIET, isolated, peak_gb, report, timed


def simulated(rng, sites, variance, lengthscale, draws=1):
    import pymc as pm

    import pymc_blocknngp as bn

    field = bn.BlockNNGP.dist(cov_func=variance * pm.gp.cov.Matern12(2, lengthscale), graph=bn.multiscale_graph(sites))
    return pm.draw(field, draws, random_seed=rng, mode="FAST_COMPILE")


def build(name, n, for_nuts=False, levels=0):
    """NUTS gets the non-centred fields, with which it mixes best here."""
    import pymc as pm

    import pymc_blocknngp as bn

    rng = np.random.default_rng(1)
    sites, x = rng.random((n, 2)), rng.normal(size=n)
    graph = bn.multiscale_graph(sites, **({"block_size": 16, "n_neighbors": 32} if n > 1000 else {}))
    w, v = simulated(rng, sites, 0.4, 0.15), simulated(rng, sites, 0.1, 0.3)

    def field(label):
        cov = pm.gp.cov.Matern12(2, pm.LogNormal(f"{label}_lengthscale", -1.5, 0.5))
        variance = pm.LogNormal(f"{label}_sd", -0.7, 0.5) ** 2
        return bn.BlockNNGP(label, cov_func=variance * cov, graph=graph, noncentered=for_nuts)

    def noise():
        return pm.Gamma("noise", 10, 14)  # near zero, NUTS would stick in a funnel

    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 2, shape=2)
        if name == "varying coefficient":
            eta = beta[0] + field("w") + (beta[1] + field("v")) * x
            pm.Poisson("y", pm.math.exp(eta), observed=rng.poisson(np.exp(0.7 + w + (0.3 + v) * x)))
        elif name == "shared field":
            shared = field("w")
            pm.Normal("height", beta[0] + shared, noise(), observed=w + 0.7 * rng.normal(size=n))
            eta = beta[1] + pm.Normal("loading") * shared
            pm.Poisson("count", pm.math.exp(eta), observed=rng.poisson(np.exp(0.5 - 0.8 * w)))
        elif name == "points and areas":
            surface, areas, some = beta[0] + field("w"), np.array(graph.blocks[-n // 40 :], object), slice(n // 3)
            areas = np.array([rows[:8] for each in areas for rows in (each, each[::-1])], int)
            pm.Normal("points", surface[some], noise(), observed=w[some] + 0.7 * rng.normal(size=n // 3))
            means = w[areas].mean(axis=1) + 0.3 + 0.2 * rng.normal(size=len(areas))
            pm.Normal("areas", beta[1] + surface[areas].mean(axis=1), 0.2, observed=means)
        else:  # 100,000 rows; a level is two rows of one site, or of two neighbouring sites
            order = np.concatenate(graph.blocks)
            index, level = order[np.arange(100_000) * n // 100_000], np.arange(100_000) // 2
            x, effects = rng.normal(size=100_000), 0.3 * rng.normal(size=50_000)
            eta = beta[0] + beta[1] * x + field("w")[index]
            eta += pm.Normal("effect", 0, pm.HalfNormal("effect_sd"), shape=levels)[level] if levels else 0
            pm.Poisson("y", pm.math.exp(eta), observed=rng.poisson(np.exp(0.5 + 0.3 * x + w[index] + effects[level])))
    return model, [each.name for each in model.free_RVs if each.ndim == 0] + ["beta"]


def nuts(name, n, draws, tune):
    import arviz as az
    import pymc as pm

    model, names = build(name, n, True)
    options = {"chains": 2, "cores": 2, "nuts_sampler": "nutpie", "var_names": names, "model": model}
    seconds, idata = timed(lambda: pm.sample(draws, tune=tune, discard_tuned_samples=False, **options, **QUIET))
    return seconds, idata, min(float(each.min()) for each in az.ess(idata, var_names=names).data_vars.values())


def agreement(name):
    import pymc_blocknngp as bn

    (model, names), (_, exact, ess) = build(name, 200), nuts(name, 200, 8000 if "areas" in name else 2500, 400)
    found, over = bn.sample_inla(model=model, var_names=names, **QUIET).posterior, ("chain", "draw")
    errors = {
        e: float(abs((found[e].mean(over) - exact.posterior[e].mean(over)) / exact.posterior[e].std(over)).max())
        for e in names
    }
    worst = max(errors, key=errors.get)
    return {"model": name, "NUTS's least ESS": ess, "largest error (sd)": errors[worst], "in": worst}


def inla(name, n, levels=0, backend="auto", approximation="auto"):
    import pymc_blocknngp as bn

    model, names = build(name, n, levels=levels)
    options = {"model": model, "var_names": names, "backend": backend, "approximation": approximation} | QUIET
    seconds, idata = timed(lambda: bn.sample_inla(500, **options))
    row, attrs = {"model": name, "sites": n, "levels": levels}, idata.posterior.attrs
    row["method"] = f"{attrs['backend']}, {attrs['approximation']}" + " (auto)" * (backend == "auto")
    return row | {"seconds": seconds, "peak GB": peak_gb(), "integration error": attrs["integration_error"]}


def bounded_nuts(n):
    """Seconds for 400 effective draws, from a short run; its tuning and compiling are counted once."""
    seconds, idata, ess = nuts("varying coefficient", n, 60, 100)
    steps = [float(group["n_steps"].sum()) for group in (idata.sample_stats, idata.warmup_sample_stats)]
    drawing = seconds * steps[0] / sum(steps)
    return {"run (s)": seconds, "least ESS": ess, "extrapolated (s)": seconds - drawing + drawing * 400 / ess}


def main(parts=("agreement", "speed", "scale")):
    if "agreement" in parts:
        names = ("varying coefficient", "shared field", "points and areas")
        report("INLA's posterior means beside NUTS's, on 200 sites", (isolated(agreement, each) for each in names))
    if "speed" in parts:
        ours, theirs = isolated(inla, "varying coefficient", 5000), isolated(bounded_nuts, 5000)
        ratio = {"INLA (s)": ours["seconds"], "times faster": theirs["extrapolated (s)"] / ours["seconds"]}
        report("A varying coefficient at 5,000 sites, beside nutpie", [theirs | ratio])
    if "scale" in parts:
        methods = [("builtin", "laplace"), ("auto", "auto")]
        cases = [("levels", 20_000, levels, *method) for method in methods for levels in (0, 50_000)]
        report("At scale", (isolated(inla, *each) for each in [("varying coefficient", 30_000), *cases]))


if __name__ == "__main__":
    main(*[sys.argv[1:]] * (len(sys.argv) > 1))
