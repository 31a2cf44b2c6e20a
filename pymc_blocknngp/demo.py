"""Fit part of the elevation model that Matplotlib ships, and map the rest."""

import argparse
import time

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from matplotlib import cbook
from matplotlib.figure import Figure

import pymc_blocknngp as bn


def _elevation() -> pd.DataFrame:
    """The 138,632 cells of a USGS elevation model of the Jacksboro fault, Tennessee, in km and metres."""
    grid = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"]  # type: ignore[call-overload, index]
    row, column = np.indices(grid.shape).reshape(2, -1)
    return pd.DataFrame({"east": 0.0745 * column, "north": 0.0926 * (row.max() - row), "height": grid.ravel()})


def _main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=50_000, help="how many cells to fit")
    parser.add_argument("--output", default="blocknngp_demo.png", help="where to save the map")
    options, cells = parser.parse_args(), _elevation()
    if not 10 <= options.cells < len(cells):
        parser.error(f"--cells must be at least 10 and less than {len(cells):,}")
    fitted = cells.sample(options.cells, random_state=0)
    held = cells.index.difference(fitted.index)

    print(f"Fitting {len(fitted):,} cells. The first run also compiles, which takes about half a minute.")
    start = time.perf_counter()
    fit = bn.fit("height ~ 1", fitted, sites=["east", "north"], cov="matern32", random_seed=0)
    prediction = fit.predict(cells)
    print(
        fit,
        f"\nFitted and mapped in {time.perf_counter() - start:.0f} s. Scores on the other {len(held):,} cells:",
        sep="\n",
    )
    print(bn.scores(cells.height[held], prediction.loc[held]).round(3).to_string())

    figure = Figure(figsize=(11, 4.7), layout="constrained")
    for ax, column in zip(figure.subplots(1, 2), ("mean", "sd"), strict=True):
        bn.plot_map(cells[["east", "north"]], prediction, column, ax=ax)
        ax.set(title=f"Height: predictive {column} (m)", xlabel="east (km)", ylabel="north (km)")
    figure.savefig(options.output, dpi=90)
    print(f"The map is in {options.output}.\n\nThe same model, written in PyMC with priors of one's own:")

    with pm.Model():
        cov = pm.HalfNormal("sd", 200) ** 2 * pm.gp.cov.Matern32(2, ls=pm.LogNormal("lengthscale", 0, 1))
        mean, nugget = pm.Normal("mean", 500, 200), pm.HalfNormal("noise", 20) ** 2
        bn.BlockNNGP("height", mu=mean, cov_func=cov, graph=fit.graph, nugget=nugget, observed=fitted.height)
        print(az.summary(bn.sample_inla(random_seed=0), kind="stats"))


if __name__ == "__main__":
    _main()
