"""BYM2: Scotland's lip cancer beside its published posterior, and maps of many districts."""

import sys

import numpy as np
import pandas as pd
from scipy import spatial

from benchmarks.harness import QUIET, isolated, peak_gb, real_data, report, timed

PUBLISHED = {  # means and sds, from Stan's case study
    "beta[Intercept]": (-0.217, 0.129),
    "beta[farming]": (0.365, 0.134),
    "county_sd": (0.514, 0.089),
    "county_mixing": (0.878, 0.144),
}


def scotland():
    import pymc as pm

    import pymc_blocknngp as bn

    counties = real_data("scotland_lip.csv")
    lists = {number: list(map(int, text.split())) for number, text in enumerate(counties.neighbours)}
    priors = {
        "beta": pm.Normal.dist(0, 5),
        "county_sd": pm.HalfNormal.dist(5),
        "county_mixing": pm.Beta.dist(0.5, 0.5),
    }
    table = counties.assign(number=counties.index, farming=counties.aff / 10)
    options = {"family": "poisson", "fields": {"county": bn.Areal("number", lists)}, "priors": priors, "draws": 4000}
    summary = bn.fit("cases ~ farming + offset(log(expected))", table, **options, **QUIET).summary()
    return [
        {
            "parameter": f"`{name}`",
            "mean (sd)": "{mean:.3f} ({sd:.3f})".format(**summary.loc[name]),
            "published": f"{mean} ({sd})",
            "difference (sds)": abs(summary.loc[name, "mean"] - mean) / sd,
        }
        for name, (mean, sd) in PUBLISHED.items()
    ]


def many_districts(count):
    """Voronoi cells, with counts from a BYM2 effect whose sd is 0.5 and whose mixing is 0.8."""
    import pymc_blocknngp as bn
    from pymc_blocknngp.process.distribution.markov_fields import sparse_normal_draws
    from pymc_blocknngp.regression.terms.areal import icar_of

    rng = np.random.default_rng(0)
    starts, neighbours = spatial.Delaunay(rng.random((count, 2))).vertex_neighbor_vertices
    lists = {number: part.tolist() for number, part in enumerate(np.split(neighbours, starts[1:-1]))}
    icar = icar_of(bn.Areal("district", lists))
    (structured,) = sparse_normal_draws(rng, icar.root, icar.groups, 1)
    effect = 0.5 * (np.sqrt(0.8) * structured + np.sqrt(0.2) * rng.normal(size=count))
    table = pd.DataFrame({"district": np.arange(count), "x": rng.normal(size=count)})
    table["cases"] = rng.poisson(np.exp(2 + 0.3 * table.x + effect))

    def fitted():
        return bn.fit("cases ~ x", table, family="poisson", fields={"a": bn.Areal("district", lists)}, **QUIET)

    seconds, fit = timed(fitted)
    summary = fit.summary()
    estimates = {name: "{mean:.3f} ({sd:.3f})".format(**summary.loc[f"a_{name}"]) for name in ("sd", "mixing")}
    return {"districts": f"{count:,}", "fit (s)": seconds, "peak GB": peak_gb()} | estimates


TABLES = {
    "Scotland's lip cancer": lambda: isolated(scotland),
    "Many districts": lambda: (isolated(many_districts, count) for count in (10_000, 100_000)),
}


def main(titles=tuple(TABLES)):
    for title in titles:
        report(title, TABLES[title]())


if __name__ == "__main__":
    main(*[sys.argv[1:]] * (len(sys.argv) > 1))
