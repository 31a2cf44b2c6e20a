"""The study of Quiroz, Prates, Dey and Rue, on part of its grid of graphs. paper_values.json has their results."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks.harness import QUIET, on_two_cores, real_data, sized, thinned, timed
from benchmarks.manual import save_figure
from tests import oracle

PUBLISHED = json.loads(Path(__file__).with_name("paper_values.json").read_text("utf-8"))
SIMULATIONS = {"SIM I": (0.5, 12), "SIM II": (0.5, 6), "SIM III": (0.5, 3), "Matérn": (1.5, 3.5)}  # ν and φ
SYMBOLS = {"phi": "φ", "sigma2": "σ²", "beta0": "β₀"}
N_FITTED = 2000


class Graph(NamedTuple):
    """The `kind` is "R" for regular blocks, "I" for irregular ones, "NNGP", the exact "GP", or "ours"."""

    kind: str
    n_blocks: int
    n_neighbours: int

    def label(self):
        names = {"GP": "full GP", "NNGP": f"NNGP({self.n_neighbours})", "ours": "multiscale"}
        return names.get(self.kind, f"({self.kind}) M={self.n_blocks}, nb={self.n_neighbours}")

    def n_parents(self):
        return self.n_neighbours * (N_FITTED / self.n_blocks if self.n_blocks else 1)

    def build(self, sites):
        import pymc_blocknngp as bn

        if self.kind == "ours":
            return bn.multiscale_graph(sites, n_neighbors=self.n_neighbours)
        if self.kind == "NNGP":
            return bn.nngp_graph(sites, n_neighbors=self.n_neighbours)
        builder = bn.regular_graph if self.kind == "R" else bn.kdtree_graph
        return builder(sites, n_blocks=self.n_blocks, n_neighbor_blocks=self.n_neighbours)


def graphs(*specifications):
    """A toy run has only the second."""
    return [Graph(*specification) for specification in sized(specifications, specifications[1:2])]


NEAREST = [("NNGP", 0, 10), ("NNGP", 0, 20)]
TABLE_1 = graphs(("GP", 1, 0), *NEAREST, ("R", 64, 2), ("R", 100, 1), ("I", 64, 1), ("I", 128, 2))
TABLE_2 = graphs(*NEAREST, ("R", 49, 4), ("R", 64, 4), ("I", 32, 4), ("I", 64, 4))
SMOOTH = graphs(*NEAREST, ("NNGP", 0, 30), ("R", 25, 6), ("R", 36, 6), ("R", 64, 6))
MINING = graphs(*NEAREST, ("R", 280, 1), ("R", 450, 1), ("I", 128, 1), ("I", 289, 1))
RAIN = graphs(*NEAREST, ("NNGP", 0, 50), ("I", 64, 4), ("I", 64, 6), ("I", 128, 6))
GRID = graphs(
    *[(kind, m, nb) for kind, m in (("R", 49), ("R", 100), ("I", 64), ("I", 128)) for nb in (2, 4, 6)],
    *[("NNGP", 0, nb) for nb in (5, 10, 20, 30)],
    ("ours", 0, 64),
)


def simulation(name):
    """The fitted and the held-out rows. SIM I and III are the tests' data; the others have a new field on its sites."""
    from tests import cases

    if name in ("SIM I", "SIM III"):
        fitted, held = cases.simulation("sim1" if name == "SIM I" else "sim3")
        return thinned(fitted, 100), held
    nu, phi = SIMULATIONS[name]
    rng = np.random.default_rng(6)
    table = pd.concat(cases.simulation("sim1"))
    table["w"] = oracle.simulate(rng, oracle.matern(cases.coordinates(table), nu=nu, ls=np.sqrt(2 * nu) / phi))
    table["y"] = 1 + 5 * table.x + table.w + np.sqrt(0.1) * rng.normal(size=len(table))
    return thinned(table[:N_FITTED], 100), table[N_FITTED:]


def intervals(idata):
    from tests import cases

    draws = cases.paper_draws(idata)
    return {
        symbol: "{:.2f} ({:.2f}, {:.2f})".format(draws[name].mean(), *np.quantile(draws[name], [0.025, 0.975]))
        for name, symbol in SYMBOLS.items()
    }


def mcmc(*specification):
    """The full GP is sampled in the response form, which has the same posterior."""
    import pymc_blocknngp as bn
    from tests import cases

    graph = Graph(*specification)
    table, _ = simulation("SIM I")
    form = "response" if graph.kind == "GP" else "latent"
    model = cases.paper_model(table, form, graph.build(cases.coordinates(table)))
    lengths = sized({"draws": 500, "tune": 150}, {"draws": 10, "tune": 10})
    seconds, idata = timed(lambda: bn.sample_full(chains=1, model=model, **lengths, **QUIET))
    return intervals(idata) | {"s": round(seconds)}


def inla(name, *specification):
    import pymc as pm

    import pymc_blocknngp as bn
    from tests import cases

    table, held = simulation(name)
    nu, phi = SIMULATIONS[name]
    graph = Graph(*specification)
    built = graph.build(cases.coordinates(table))
    with pm.Model():
        beta = pm.Flat("beta", shape=2)
        tau2 = pm.InverseGamma("tau2", 1, 5e-5)
        cov = pm.InverseGamma("sigma2", 2, 1) * bn.Matern(2, nu=nu, phi=pm.Uniform("phi", 1, 30))
        w = bn.BlockNNGP("w", cov_func=cov, graph=built)
        pm.Normal("y", beta[0] + beta[1] * table.x.values + w, pm.math.sqrt(tau2), observed=table.y.values)
        seconds, idata = timed(lambda: bn.sample_inla(100, **QUIET))
        bn.compute_log_likelihood(idata, kind="field", progressbar=False)

        def prediction_error(rule):
            options = {"mu": beta[0] + beta[1] * held.x.values, "rule": rule, "progressbar": False}
            predicted = bn.predict(idata.isel(draw=slice(25)), cases.coordinates(held), **options)
            return bn.scores(held.y, predicted)["rmse"]

        nearest = prediction_error("nearest")
        own_block = prediction_error("own_block") if graph.n_blocks else nearest
    return intervals(idata) | {
        "KL": bn.kl_divergence(built, bn.Matern(2, nu=nu, phi=phi)),
        "LPML": bn.lpml(idata).value,
        "WAIC": bn.waic(idata).deviance,
        "RMSP": own_block,
        "RMSP, nearest": nearest,
        "s": round(seconds),
        "field": idata.posterior["w"].mean(("chain", "draw")).values.tolist(),
    }


def inla_runs(name, chosen):
    """The results of `inla` by graph."""
    return dict(zip(chosen, on_two_cores(inla, [(name, *graph) for graph in chosen]), strict=True))


def beside_paper(title, results):
    """For each graph, a row of the paper's results and a row of ours."""
    for graph, ours in results.items():
        published = PUBLISHED[title][graph.label()]
        yield {"graph": graph.label(), "from": "paper"} | published
        yield {"graph": "", "from": "here"} | {column: ours[column] for column in published}


def table_1():
    results = on_two_cores(mcmc, [tuple(graph) for graph in TABLE_1])
    return beside_paper("Table 1", dict(zip(TABLE_1, results, strict=True)))


def draw_criteria(results):
    figure = Figure(figsize=(12, 7.5), layout="constrained")
    styles = {"R": "s-", "I": "o--", "NNGP": "k^-", "ours": "m*"}
    for axes, (name, by_graph) in zip(figure.subplots(3, 4), results.items(), strict=True):
        for ax, score in zip(axes, ("KL", "LPML", "WAIC", "RMSP"), strict=True):
            for kind, n_blocks in dict.fromkeys(graph[:2] for graph in by_graph):
                series = [graph for graph in by_graph if graph[:2] == (kind, n_blocks)]
                label = f"({kind}) M={n_blocks}" if n_blocks else kind.replace("ours", "multiscale")
                parents = [graph.n_parents() for graph in series]
                ax.semilogx(parents, [by_graph[graph][score] for graph in series], styles[kind], label=label)
            ax.set(xlabel="parents of a block", ylabel=f"{name}: {score}", yscale="log" if score == "KL" else "linear")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=8)
    save_figure(figure, "paper_criteria.png", dpi=80)


def criteria():
    results = {name: inla_runs(name, GRID) for name in ("SIM I", "SIM II", "SIM III")}
    draw_criteria(results)
    for graph in GRID:
        short_range = results["SIM I"][graph]
        yield {
            "graph": graph.label(),
            "parents": round(graph.n_parents()),
            "SIM III: KL": results["SIM III"][graph]["KL"],
            "SIM I: LPML": f"{short_range['LPML']:.0f}",
            "SIM I: RMSP": short_range["RMSP"],
            "from the nearest sites": short_range["RMSP, nearest"],
        }


def draw_fields(results):
    import pymc_blocknngp as bn

    table, _ = simulation("Matérn")
    figure = Figure(figsize=(13, 5.6), layout="constrained")
    fields = {"true field": table.w} | {graph.label(): np.array(result["field"]) for graph, result in results.items()}
    for position, (title, field) in zip((1, 2, 3, 4, 6, 7, 8), fields.items(), strict=False):
        ax = figure.add_subplot(2, 4, position, title=title)
        bn.plot_map(table[["east", "north"]], {"w": field}, "w", ax=ax, s=14, vmin=table.w.min(), vmax=table.w.max())
    save_figure(figure, "paper_fields.png", dpi=70)


def smooth_field():
    results = inla_runs("Matérn", SMOOTH)
    draw_fields(results)
    for graph, result in results.items():
        yield {"graph": graph.label()} | {column: result[column] for column in ("KL", "φ", "σ²", "β₀", "RMSP")}


def application(name, *specification):
    import pymc_blocknngp as bn

    graph = Graph(*specification)
    if name == "bcef":
        rows = real_data("bcef.csv.gz").query("holdout == 0").sample(11_701, random_state=0)
        table, held = rows[:11_000], rows[11_000:]
        formula, sites, family, counterpart = "FCH ~ PTC", ["x", "y"], "gaussian", "mining"
    else:
        rows = real_data("rainfall.csv")
        table, held = rows.query("holdout == 0"), rows.query("holdout == 1")
        formula, sites, family, counterpart = "precip ~ lat", ["lon", "lat"], "gamma", "precipitation"
    table = thinned(table, 60)
    options = {"sites": sites, "family": family, "graph": graph.build(table[sites]), "draws": 100}
    seconds, fit = timed(lambda: bn.fit(formula, table, **options, **QUIET))
    return {
        "data": name,
        "graph": graph.label(),
        **fit.summary()["mean"][["variance", "lengthscale"]],
        "RMSP": f"{bn.scores(held[formula.split()[0]], fit.predict(held, progressbar=False))['rmse']:.4g}",
        "s": round(seconds),
        "s, on the paper's data": PUBLISHED[counterpart][graph.label()],
    }


def applications():
    cases = [("bcef", *graph) for graph in MINING] + [("rainfall", *graph) for graph in RAIN]
    return on_two_cores(application, cases)


TABLES = {
    "Table 1: SIM I by MCMC": table_1,
    "Table 2: SIM III by INLA": lambda: beside_paper("Table 2", inla_runs("SIM III", TABLE_2)),
    "Criteria": criteria,
    "Matérn 3/2": smooth_field,
    "Applications": applications,
}
