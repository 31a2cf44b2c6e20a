"""Models with several fields, linear maps and many levels: beside NUTS, and at scale."""

import numpy as np

from benchmarks.harness import QUIET, isolated, peak_gb, sized, timed
from benchmarks.posteriors import least_ess, sample_nuts
from benchmarks.simulations import exponential_fields

ROWS_WITH_LEVELS = sized(100_000, 200)


def build(name, n, for_nuts=False, levels=0):
    """NUTS gets the non-centred fields, with which it mixes best here."""
    import pymc as pm

    import pymc_blocknngp as bn

    rng = np.random.default_rng(1)
    sites, x = rng.random((n, 2)), rng.normal(size=n)
    graph = bn.multiscale_graph(sites, **({"block_size": 16, "n_neighbors": 32} if n > 1000 else {}))
    w = exponential_fields(rng, sites, 0.4, 0.15)
    v = exponential_fields(rng, sites, 0.1, 0.3)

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
            surface = beta[0] + field("w")
            some = slice(n // 3)
            areas = np.array([rows[:8] for block in graph.blocks[-n // 40 :] for rows in (block, block[::-1])], int)
            pm.Normal("points", surface[some], noise(), observed=w[some] + 0.7 * rng.normal(size=n // 3))
            means = w[areas].mean(axis=1) + 0.3 + 0.2 * rng.normal(size=len(areas))
            pm.Normal("areas", beta[1] + surface[areas].mean(axis=1), 0.2, observed=means)
        else:  # a level is two rows of one site, or of two neighbouring sites
            rows = np.arange(ROWS_WITH_LEVELS)
            index = np.concatenate(graph.blocks)[rows * n // len(rows)]
            level = rows // 2
            x = rng.normal(size=len(rows))
            effects = 0.3 * rng.normal(size=len(rows) // 2)
            eta = beta[0] + beta[1] * x + field("w")[index]
            if levels:
                eta += pm.Normal("effect", 0, pm.HalfNormal("effect_sd"), shape=levels)[level]
            pm.Poisson("y", pm.math.exp(eta), observed=rng.poisson(np.exp(0.5 + 0.3 * x + w[index] + effects[level])))
    return model, [variable.name for variable in model.free_RVs if variable.ndim == 0] + ["beta"]


def nuts(name, n, draws, tune):
    """The seconds that NUTS takes, its trace, and its least ESS."""
    model, names = build(name, n, for_nuts=True)
    with model:
        seconds, idata = timed(lambda: sample_nuts(draws, tune, var_names=names, discard_tuned_samples=False))
    return seconds, idata, least_ess(idata, names)


def agreement(name):
    import pymc_blocknngp as bn

    n = sized(200, 40)
    model, names = build(name, n)
    ours = bn.sample_inla(model=model, var_names=names, **QUIET).posterior
    _, idata, ess = nuts(name, n, draws=8000 if "areas" in name else 2500, tune=400)
    over = ("chain", "draw")
    errors = {}
    for variable in names:
        exact = idata.posterior[variable]
        errors[variable] = float(abs((ours[variable].mean(over) - exact.mean(over)) / exact.std(over)).max())
    worst = max(errors, key=errors.get)
    return {"model": name, "NUTS's least ESS": ess, "largest error (sd)": errors[worst], "in": worst}


def inla(name, n, levels=0, backend="auto", approximation="auto"):
    import pymc_blocknngp as bn

    model, names = build(name, n, levels=levels)
    options = {"model": model, "var_names": names, "backend": backend, "approximation": approximation} | QUIET
    seconds, idata = timed(lambda: bn.sample_inla(500, **options))
    attrs = idata.posterior.attrs
    method = f"{attrs['backend']}, {attrs['approximation']}"
    if backend == "auto":
        method += " (auto)"
    row = {"model": name, "sites": f"{n:,}", "levels": f"{levels:,}", "method": method}
    return row | {"seconds": seconds, "peak GB": peak_gb(), "integration error": attrs["integration_error"]}


def bounded_nuts(n):
    """Seconds for 400 effective draws, from a short run; its tuning and compiling are counted once."""
    seconds, idata, ess = nuts("varying coefficient", n, 60, 100)
    steps = [float(group["n_steps"].sum()) for group in (idata.sample_stats, idata.warmup_sample_stats)]
    drawing = seconds * steps[0] / sum(steps)
    return {"run (s)": seconds, "least ESS": ess, "extrapolated (s)": seconds - drawing + drawing * 400 / ess}


def agreement_rows():
    for name in sized(("varying coefficient", "shared field", "points and areas"), ("points and areas",)):
        yield isolated(agreement, name)


def speed_rows():
    n = sized(5000, 40)
    seconds = isolated(inla, "varying coefficient", n)["seconds"]
    peer = isolated(bounded_nuts, n)
    return [peer | {"INLA (s)": seconds, "times faster": peer["extrapolated (s)"] / seconds}]


def scale_rows():
    yield isolated(inla, "varying coefficient", sized(30_000, 40))
    for method in sized([("builtin", "laplace"), ("auto", "auto")], [("builtin", "laplace")]):
        for levels in (0, ROWS_WITH_LEVELS // 2):
            yield isolated(inla, "levels", sized(20_000, 40), levels, *method)


TABLES = {
    "INLA's posterior means beside NUTS's, on 200 sites": agreement_rows,
    "A varying coefficient at 5,000 sites, beside nutpie": speed_rows,
    "At scale": scale_rows,
}
