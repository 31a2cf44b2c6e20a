"""Simulated data that several benchmarks use."""

import numpy as np
import pandas as pd

SITES = ["east", "north"]


def uniform_sites(n):
    return np.random.default_rng(0).random((n, 2))


def large_field(rng, sites, covariance):
    """One draw of a field, on a graph that is not the one that will be fitted."""
    import pymc_blocknngp as bn
    from pymc_blocknngp.process.distribution.matrices import checked_factors
    from pymc_blocknngp.process.graph.blockgraph import layout_of
    from pymc_blocknngp.process.numerics.factors import colour

    graph = bn.multiscale_graph(sites, block_size=24, n_neighbors=56)
    noise = rng.normal(size=(1, len(sites)))
    return colour(*layout_of(graph)[1:], checked_factors(graph, covariance), noise)[0]


def exponential_fields(rng, sites, variance, lengthscale, draws=1):
    import pymc as pm

    import pymc_blocknngp as bn

    covariance = variance * pm.gp.cov.Matern12(2, lengthscale)
    field = bn.BlockNNGP.dist(cov_func=covariance, graph=bn.multiscale_graph(sites))
    return pm.draw(field, draws, random_seed=rng, mode="FAST_COMPILE")


def gaussian_table(n):
    """Uniform sites with y = 1 + 0.5 x + an exponential field w (variance 1, lengthscale 0.05) + N(0, 0.1)."""
    import pymc as pm

    rng = np.random.default_rng(1)
    table = pd.DataFrame(uniform_sites(n), columns=SITES)
    table["w"] = large_field(rng, table.to_numpy(), pm.gp.cov.Matern12(2, 0.05))
    table["x"] = rng.normal(size=n)
    return table.assign(y=1 + 0.5 * table.x + table.w + np.sqrt(0.1) * rng.normal(size=n))


def square_grid(side):
    """Cells that fill the unit square, with the covariate x = sin(5 east)."""
    east, north = (np.indices((side, side)).reshape(2, -1) + 0.5) / side
    return pd.DataFrame({"east": east, "north": north, "x": np.sin(5 * east)})


def lasting_and_yearly(dynamics="iid"):
    """The two fields of a survey."""
    import pymc_blocknngp as bn

    return {"space": bn.Field(), "yearly": bn.Field(time="year", dynamics=dynamics)}
