"""Fit part of the elevation model that Matplotlib ships, and map the rest."""

import argparse
import time
from typing import Any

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
    cells = pd.DataFrame({"row": row, "column": column, "height": grid.ravel()})
    return cells.assign(east=0.0745 * column, north=0.0926 * (row.max() - row))


def _main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=15_000, help="about how many cells to fit")
    parser.add_argument("--output", default="blocknngp_demo.png", help="where to save the map")
    options, cells = parser.parse_args(), _elevation()
    if not 10 <= options.cells < len(cells):
        parser.error(f"--cells must be at least 10 and less than {len(cells):,}")
    # One cell from each small square, but for two gaps. The map is of those squares, which evens out chance spacing.
    step = max(2, round((len(cells) / options.cells) ** 0.5))
    square = cells.groupby([cells.row // step, cells.column // step]).ngroup()
    gaps = np.minimum(np.hypot(cells.east - 8, cells.north - 22), np.hypot(cells.east - 24, cells.north - 9)) < 1.2
    fitted = cells[~gaps].groupby(square).sample(1, random_state=0)
    held = cells.index.difference(fitted.index)

    print(f"Fitting {len(fitted):,} cells. The first run also compiles, which takes about a minute.")
    start = time.perf_counter()
    fit = bn.fit("height ~ 1", fitted, sites=["east", "north"], cov="flexible", random_seed=0)
    prediction = fit.predict(cells)
    print(
        fit,
        f"\nFitted and mapped in {time.perf_counter() - start:.0f} s. Scores on the other {len(held):,} cells:",
        sep="\n",
    )
    print(bn.scores(cells.height[held], prediction.loc[held]).round(3).to_string())

    figure = Figure(figsize=(11, 4.7), layout="constrained")
    places = cells[["east", "north"]].groupby(square).first()
    titles = {"mean": "Predicted height (m)", "sd": "Its sd (m): high in hills and in two gaps"}
    for ax, (column, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        style: dict[str, Any] = {"vmin": 0, "vmax": 30} if column == "sd" else {}
        bn.plot_map(places, prediction.groupby(square).mean(), column, ax=ax, **style)
        ax.set(title=title, xlabel="east (km)", ylabel="north (km)")
    figure.savefig(options.output, dpi=90)
    print(f"The map is in {options.output}.\n\nA plainer model, written in PyMC with priors of one's own:")

    with pm.Model():
        cov = pm.HalfNormal("sd", 200) ** 2 * pm.gp.cov.Matern32(2, ls=pm.LogNormal("lengthscale", 0, 1))
        mean, nugget = pm.Normal("mean", 500, 200), pm.HalfNormal("noise", 20) ** 2
        bn.BlockNNGP("height", mu=mean, cov_func=cov, graph=fit.graph, nugget=nugget, observed=fitted.height)
        print(az.summary(bn.sample_inla(random_seed=0), kind="stats"))


if __name__ == "__main__":
    _main()
