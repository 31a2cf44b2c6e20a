"""The BYM2 model on maps of many districts."""

import numpy as np
import pandas as pd
from scipy import spatial

from benchmarks.harness import QUIET, isolated, peak_gb, sized, timed

DISTRICTS = sized((10_000, 100_000), (100,))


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


TABLES = {"Many districts": lambda: (isolated(many_districts, count) for count in DISTRICTS)}
