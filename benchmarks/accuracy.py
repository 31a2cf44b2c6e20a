"""Accuracy against time for one density at 10,000 sites: the README's plot."""

import numpy as np
from matplotlib.figure import Figure
from scipy import linalg
from scipy.spatial.distance import cdist

from benchmarks import density
from benchmarks.harness import isolated, median_time, sized, timed
from benchmarks.manual import save_figure
from benchmarks.simulations import uniform_sites

N = sized(10_000, 400)
LENGTH = 1 / 3
NUGGET = density.NUGGET


def _compiled_time(model, repeats):
    logp, point = model.compile_logp(mode="NUMBA"), model.initial_point()
    return median_time(lambda: logp(point), repeats)


def graphs():
    import pymc as pm

    import pymc_blocknngp as bn
    from pymc_blocknngp.process.distribution.matrices import density_at_zero, fixed_problem

    sites = uniform_sites(N)
    families = {
        "multiscale (ours)": [bn.multiscale_graph(sites, n_neighbors=k) for k in (32, 48, 64, 96, 128)],
        "the paper's regular blocks": [
            bn.regular_graph(sites, n_blocks=324, n_neighbor_blocks=k) for k in (1, 2, 4, 6)
        ],
        "the paper's irregular blocks": [
            bn.kdtree_graph(sites, n_blocks=313, n_neighbor_blocks=k) for k in (1, 2, 4, 6)
        ],
        "NNGP": [bn.nngp_graph(sites, n_neighbors=k) for k in (7, 15, 31, 47)],
    }

    def measure(graph):
        with pm.Model() as model:
            cov = pm.gp.cov.Matern12(2, pm.HalfFlat("ls", initval=LENGTH))
            bn.BlockNNGP("y", cov_func=cov, graph=graph, nugget=NUGGET, observed=pm.Data("data", sites[:, 0]))
        return _compiled_time(model, 15), density_at_zero(fixed_problem(graph, pm.gp.cov.Matern12(2, LENGTH), NUGGET))

    return {name: [measure(graph) for graph in sized(graphs, graphs[:1])] for name, graphs in families.items()}


def dense_and_hsgp():
    """The dense GP's time and density at zero, and HSGP's time and KL with its coefficients integrated out."""
    import pymc as pm

    sites = uniform_sites(N)
    results = []

    def exact():
        covariance = np.exp(-cdist(sites, sites) / LENGTH)
        covariance[np.diag_indices(N)] += NUGGET
        return covariance, 2 * np.log(np.diag(linalg.cholesky(covariance, check_finite=False))).sum()

    seconds, (covariance, log_det) = timed(exact)
    for m in sized((15, 30, 45), (5,)):  # PyMC has no spectral density for Matern12, so it is written out
        with pm.Model():
            basis = (
                pm.gp.HSGP([m, m], c=2.0, cov_func=pm.gp.cov.Matern32(2, LENGTH))
                .prior_linearized(sites)[0]
                .eval(mode="FAST_COMPILE")
            )
        half = np.ptp(sites, axis=0)
        frequencies = np.pi * (np.array(np.meshgrid(*[np.arange(1, m + 1)] * 2)).reshape(2, -1).T) / (2 * half)
        spectrum = 2 * np.pi / LENGTH * (LENGTH**-2 + (frequencies**2).sum(axis=1)) ** -1.5
        gram = basis.T @ basis  # it does not depend on the parameters, so it is not timed

        def factor(gram=gram, spectrum=spectrum):
            return linalg.cho_factor(gram / NUGGET + np.diag(1 / spectrum))

        trace = (
            np.trace(covariance) / NUGGET
            - np.trace(linalg.cho_solve(factor(), basis.T @ covariance @ basis)) / NUGGET**2
        )
        hsgp_log_det = N * np.log(NUGGET) + np.log(spectrum).sum() + 2 * np.log(np.diag(factor()[0])).sum()
        results.append((median_time(factor, 5), 0.5 * (trace - N + hsgp_log_det - log_det)))
    return seconds, -0.5 * (log_det + N * np.log(2 * np.pi)), results


def draw(curves, dense_seconds):
    figure = Figure(figsize=(7.5, 4.4), layout="constrained")
    ax = figure.subplots()
    for name, points in curves.items():
        seconds, divergences = np.transpose(points)
        ax.loglog(1e3 * seconds, divergences, "o-", label=name, linewidth=2.5 if "ours" in name else 1.2)
    default_seconds, default_divergence = curves["multiscale (ours)"][sized(2, 0)]
    ax.annotate("default", (1e3 * default_seconds, default_divergence), xytext=(-45, -12), textcoords="offset points")
    ax.axvline(1e3 * dense_seconds, color="black", linestyle=":", label="dense GP (exact)")
    ax.set(
        xlabel="time for one density (ms)",
        ylabel="KL divergence from the exact GP (nats)",
        title="10,000 sites, exponential covariance",
    )
    ax.legend(fontsize=8, loc="upper right", framealpha=1)
    save_figure(figure, "accuracy.png", dpi=90)


def accuracy_rows():
    dense_seconds, exact, hsgp = isolated(dense_and_hsgp)
    at_zero = isolated(graphs)
    peer_runs = [isolated(density.peer, N, 0.5, LENGTH, neighbours) for neighbours in (10, 20, 30, 50)]
    at_zero["GPBoost (Vecchia)"] = [(run["logp"], run["at_zero"]) for run in peer_runs]
    curves = {name: [(seconds, exact - value) for seconds, value in points] for name, points in at_zero.items()}
    curves["HSGP (PyMC's basis)"] = hsgp
    draw(curves, dense_seconds)
    for name, points in curves.items():
        yield {"method": name, "ms, KL": "; ".join(f"{1e3 * seconds:.1f}, {kl:.1f}" for seconds, kl in points)}
    yield {"method": "dense GP", "ms, KL": f"{1e3 * dense_seconds:.0f}, 0"}


TABLES = {"Accuracy against time": accuracy_rows}
