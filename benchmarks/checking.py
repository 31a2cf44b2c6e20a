"""The time and memory of the criteria and the plots, at 100,000 sites."""

from functools import partial

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from benchmarks.harness import QUIET, isolated, peak_gb, sized, timed
from benchmarks.simulations import SITES, gaussian_table

N = sized(100_000, 300)


def draw(plot, *arguments, **options):
    canvas = FigureCanvasAgg(Figure(figsize=(5, 4), layout="constrained"))
    plot(*arguments, ax=canvas.figure.subplots(), **options)
    canvas.draw()


def checks():
    import pymc as pm

    import pymc_blocknngp as bn

    rows = []

    def measured(name, call):
        seconds, result = timed(call)
        rows.append({"call": name, "seconds": seconds, "peak GB so far": peak_gb()})
        return result

    table = gaussian_table(N)
    new = table.assign(east=1 - table.east)
    bn.fit("y ~ x", table[:1000], sites=SITES, **QUIET).predict(new[:9], progressbar=False)  # loads the kernels
    fit = measured("fit", lambda: bn.fit("y ~ x", table, sites=SITES, **QUIET))
    prediction = measured("Fit.predict, at as many", lambda: fit.predict(new, progressbar=False))
    for name in ("lpml", "waic", "residuals"):
        measured(f"Fit.{name}", partial(getattr(fit, name), progressbar=False))

    cov = pm.gp.cov.Matern12(2, 0.05)
    graphs = {
        "multiscale": fit.graph,
        "k-d tree": bn.kdtree_graph(table[SITES], n_blocks=N // 32),
        "NNGP": bn.nngp_graph(table[SITES]),
    }
    measured("plot_graph", lambda: draw(bn.plot_graph, fit.graph))
    measured("plot_precision", lambda: draw(bn.plot_precision, fit.graph))
    measured("plot_correlation", lambda: draw(bn.plot_correlation, fit.graph, cov))
    measured("plot_accuracy", lambda: draw(bn.plot_accuracy, graphs, cov, nugget=0.1))
    measured("plot_variogram", lambda: draw(bn.plot_variogram, fit.idata, model=fit.model))
    measured("plot_map", lambda: draw(bn.plot_map, new[SITES], prediction))
    return rows


TABLES = {"Checking a Gaussian fit of 100,000 sites": lambda: isolated(checks)}
