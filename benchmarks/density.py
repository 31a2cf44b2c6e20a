"""The density and its gradient at 100,000 sites, through PyMC's compiled logp, beside GPBoost."""

import numpy as np
from llvmlite.binding import get_host_cpu_features

from benchmarks.harness import isolated, median_time, peak_gb, sized, timed
from benchmarks.simulations import uniform_sites

N = sized(100_000, 300)
NUGGET = 0.1
CASES = {"exponential": (0.5, 1 / 3), "Matérn 3/2": (1.5, 0.1)}  # smoothness and lengthscale


def ours(n, nu, ls, with_gradient=True):
    import pymc as pm

    import pymc_blocknngp as bn
    from pymc_blocknngp.process.graph.blockgraph import layout_of

    imported = peak_gb()
    sites = uniform_sites(n)
    building, graph = timed(lambda: bn.multiscale_graph(sites))

    def free(d, length):
        return bn.Matern(d, length, nu=pm.HalfFlat("nu", initval=nu))

    with pm.Model() as model:
        variance, length, nugget = (
            pm.HalfFlat(k, initval=v) for k, v in (("variance", 1.0), ("ls", ls), ("nugget", NUGGET))
        )
        cov = variance * {0.5: pm.gp.cov.Matern12, 1.5: pm.gp.cov.Matern32}.get(nu, free)(2, length)
        data = pm.Data("data", np.zeros(n))
        bn.BlockNNGP("y", pm.Flat("mean"), cov_func=cov, graph=graph, nugget=nugget, observed=data)
    point, logp = model.initial_point(), model.compile_logp(jacobian=False, mode="NUMBA")
    result = {
        "graph": building,
        "at_zero": float(logp(point)),
        "flops": (layout_of(graph).all_members().sizes ** 3.0).sum() / 3,
    }
    data.set_value(np.random.default_rng(1).normal(size=n))
    result["logp"] = median_time(lambda: logp(point), 31)
    if with_gradient:
        both = model.logp_dlogp_function(ravel_inputs=True, mode="NUMBA")
        both.set_extra_values({})
        vector = np.array([point[variable.name] for variable in model.continuous_value_vars])
        result["gradient"] = median_time(lambda: both(vector), 31)
    return result | {"memory": peak_gb() - imported}


def peer(n, nu, ls, neighbours=30):
    import gpboost

    options = {
        "cov_function": "matern",
        "cov_fct_shape": nu,
        "gp_approx": "vecchia",
        "num_neighbors": neighbours,
    }
    building, model = timed(lambda: gpboost.GPModel(gp_coords=uniform_sites(n), **options))
    parameters, y = np.array([NUGGET, 1.0, ls]), np.random.default_rng(1).normal(size=n)
    return {
        "graph": building,
        "at_zero": -model.neg_log_likelihood(parameters, np.zeros(n)),
        "logp": median_time(lambda: model.neg_log_likelihood(parameters, y), 3),
    }


def multiply_rate():
    side = sized(2500, 100)
    matrix = np.random.default_rng(0).random((side, side))
    return 2 * side**3 / median_time(lambda: matrix @ matrix.T.copy(), 3)


def beside_peer(name):
    case = CASES[name]
    us = isolated(ours, N, *case)
    them = isolated(peer, N, *case)
    one_thread = isolated(ours, N, *case, False, NUMBA_NUM_THREADS="1")
    return {
        "covariance": name,
        "logp (ms)": 1e3 * us["logp"],
        "GPBoost (ms)": 1e3 * them["logp"],
        "times faster": them["logp"] / us["logp"],
        "KL lower by": us["at_zero"] - them["at_zero"],
        "with gradient / logp": us["gradient"] / us["logp"],
        "one thread / two": one_thread["logp"] / us["logp"],
        "Cholesky rate / dgemm's": us["flops"] / us["logp"] / isolated(multiply_rate),
        "graph (s)": us["graph"],
        "GPBoost set-up (s)": them["graph"],
        "GB above imports": us["memory"],
    }


def smoothness_rows():
    free = isolated(ours, N, 1.3, 0.1)
    fixed = isolated(ours, N, *CASES["Matérn 3/2"])
    row = {f"{name}: free ν / Matérn 3/2": free[name] / fixed[name] for name in ("logp", "gradient")}
    row["logp: AVX2 / AVX-512"] = "no AVX-512"
    if get_host_cpu_features().get("avx512f"):
        avx2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma"}
        row["logp: AVX2 / AVX-512"] = isolated(ours, N, *CASES["Matérn 3/2"], False, **avx2)["logp"] / fixed["logp"]
    return [row | {"dgemm (GFLOP/s)": 1e-9 * isolated(multiply_rate)}]


TABLES = {
    "The density at 100,000 sites": lambda: map(beside_peer, sized(CASES, ["Matérn 3/2"])),
    "Estimated smoothness, and the machine": smoothness_rows,
}
