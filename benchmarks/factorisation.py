"""The built-in sparse factorisation beside CHOLMOD, on Q + W for the default graph."""

import scipy.sparse as sp

from benchmarks.harness import isolated, median_time, peak_gb, sized, timed
from benchmarks.simulations import uniform_sites

SIZES = sized((10_000, 100_000), (200,))


def posterior_precision(n):
    import pymc as pm

    import pymc_blocknngp as bn

    return bn.precision(bn.multiscale_graph(uniform_sites(n)), pm.gp.cov.Matern12(2, 1 / 3)) + 10 * sp.identity(n)


def ours(n, backend):
    import contextlib

    import pymc_blocknngp as bn
    from pymc_blocknngp.process.numerics.sparse.supernodal import assemble
    from pymc_blocknngp.process.numerics.threads import one_blas_thread

    matrix = posterior_precision(n)
    analysis, cholesky = timed(lambda: bn.SparseCholesky(matrix, backend=backend))
    pattern, values = cholesky._pattern, cholesky.values(matrix)

    def factorize():
        return pattern.factorize(assemble(pattern.size, pattern.positions, values))

    with one_blas_thread() if backend == "builtin" else contextlib.nullcontext():
        factor = factorize()
        return {
            "analysis": analysis,
            "GFLOP": 1e-9 * pattern.flops,
            "factor": median_time(factorize, 3),
            "inverse": median_time(lambda: pattern.selected_inverse(factor), 1),
        }


def cholmod_alone(n):
    """CHOLMOD's numeric phase in its own METIS order, without copying its factor out."""
    from pymc_blocknngp.process.numerics.sparse import cholmod

    matrix = sp.tril(posterior_precision(n)).tocsc()
    factor = cholmod.analyse(matrix, "metis")
    return median_time(lambda: cholmod.refactor(factor, matrix), 3)


def collapsed_gradient(n):
    import pymc as pm

    import pymc_blocknngp as bn

    sites = uniform_sites(n)
    with pm.Model():
        cov = pm.HalfNormal("variance") * pm.gp.cov.Matern12(2, pm.HalfNormal("ls", 0.3))
        w = bn.BlockNNGP("w", cov_func=cov, graph=bn.multiscale_graph(sites))
        pm.Normal("y", pm.Flat("level") + w, pm.HalfNormal("noise"), observed=sites[:, 0])
        small = bn.collapse(backend="builtin")
    gradient, point = small.compile_dlogp(), small.initial_point()
    return {"seconds": median_time(lambda: gradient(point), 1), "peak GB": peak_gb()}


def beside_cholmod(n):
    builtin = isolated(ours, n, "builtin")
    wrapped = isolated(ours, n, "cholmod")
    # CHOLMOD's OpenMP threads and its BLAS's can get in each other's way, so it gets the better setting.
    alone = min(isolated(cholmod_alone, n), isolated(cholmod_alone, n, OMP_THREAD_LIMIT="1"))
    return {
        "sites": f"{n:,}",
        "GFLOP": builtin["GFLOP"],
        "built-in (s)": builtin["factor"],
        "CHOLMOD alone (s)": alone,
        "built-in / CHOLMOD": builtin["factor"] / alone,
        "cholmod back end (s)": wrapped["factor"],
        "selected inverse (s)": builtin["inverse"],
        "ordering and analysis (s)": builtin["analysis"],
    }


TABLES = {
    "Sparse factorisation": lambda: map(beside_cholmod, SIZES),
    "A collapsed gradient at 100,000 sites": lambda: [isolated(collapsed_gradient, SIZES[-1])],
}
