"""The criteria and the plots at 100,000 sites. `python -m benchmarks.checking FILE` also saves the pictures."""

import sys

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from benchmarks.harness import QUIET, isolated, peak_gb, report, simulated_table, timed

N, SITES = 100_000, ["east", "north"]


def criteria(fit):
    rows = []
    for name in ("lpml", "waic", "residuals"):
        seconds, _ = timed(lambda name=name: getattr(fit, name)(progressbar=False))
        rows.append({"call": f"Fit.{name}", "seconds": seconds, "peak GB so far": peak_gb()})
    return rows


def plots(fit, table, path):
    import pymc as pm

    import pymc_blocknngp as bn

    cov, prediction = pm.gp.cov.Matern12(2, 0.05), fit.predict(table, threshold=1, progressbar=False)
    graphs = {
        "multiscale": fit.graph,
        "k-d tree": bn.kdtree_graph(table[SITES], n_blocks=N // 32),
        "NNGP": bn.nngp_graph(table[SITES]),
    }
    calls = [
        (bn.plot_graph, [fit.graph], {}),
        (bn.plot_precision, [fit.graph], {}),
        (bn.plot_correlation, [fit.graph, cov], {}),
        (bn.plot_accuracy, [graphs, cov], {"nugget": 0.1}),
        (bn.plot_variogram, [fit.idata], {"model": fit.model}),
        *((bn.plot_map, [table[SITES], prediction, column], {}) for column in ("mean", "sd", "exceedance")),
    ]
    rows, pictures = [], []
    for plot, arguments, options in calls:
        canvas = FigureCanvasAgg(Figure(figsize=(5, 4), layout="constrained"))
        ax = canvas.figure.subplots()
        seconds = timed(lambda: (plot(*arguments, ax=ax, **options), canvas.draw()))[0]  # noqa: B023
        rows.append({"call": plot.__name__, "seconds": seconds, "peak GB so far": peak_gb()})
        pictures.append(np.array(canvas.buffer_rgba()))
    if path:
        from matplotlib.image import imsave

        imsave(path, np.vstack([np.hstack(pictures[:4]), np.hstack(pictures[4:])]))
    return rows[:-2]


def gaussian(path):
    import pymc_blocknngp as bn

    table = simulated_table(N)
    bn.fit("y ~ x", table[:1000], sites=SITES, **QUIET).predict(table[:9], progressbar=False)  # loads the kernels
    fitting, fit = timed(lambda: bn.fit("y ~ x", table, sites=SITES, **QUIET))
    predicting, _ = timed(lambda: fit.predict(table.assign(east=1 - table.east), progressbar=False))
    first = [{"call": "fit", "seconds": fitting}, {"call": "Fit.predict, at as many", "seconds": predicting}]
    return first + criteria(fit) + plots(fit, table, path)


def main(path=None):
    report("Checking a Gaussian fit of 100,000 sites", isolated(gaussian, path))


if __name__ == "__main__":
    main(*sys.argv[1:])
