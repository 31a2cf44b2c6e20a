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

# The size of the elevation model's cells, in km.
_CELL_WIDTH = 0.0745
_CELL_HEIGHT = 0.0926

# No cell is fitted in two round gaps, which show how the sd grows away from the data.
_GAP_CENTRES = [(8, 22), (24, 9)]  # east and north, in km
_GAP_RADIUS = 1.2

_FEWEST_CELLS = 10  # the least that --cells accepts


def _elevation() -> pd.DataFrame:
    """Return the 138,632 cells of a USGS elevation model of the Jacksboro fault, Tennessee, in km and metres."""
    grid = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"]  # type: ignore[call-overload, index]
    row, column = np.indices(grid.shape).reshape(2, -1)
    cells = pd.DataFrame({"row": row, "column": column, "height": grid.ravel()})
    return cells.assign(east=_CELL_WIDTH * column, north=_CELL_HEIGHT * (row.max() - row))


def _squares(cells: pd.DataFrame, n_wanted: int) -> pd.Series:
    """Cut the grid into about so many small squares, at least two cells wide, and return each cell's square."""
    width = max(2, round((len(cells) / n_wanted) ** 0.5))
    return cells.groupby([cells.row // width, cells.column // width]).ngroup()


def _cells_to_fit(cells: pd.DataFrame, squares: pd.Series) -> pd.DataFrame:
    """Choose one cell at random from each square, but none in the gaps."""
    distances = [np.hypot(cells.east - east, cells.north - north) for east, north in _GAP_CENTRES]
    is_in_gap = np.min(distances, axis=0) < _GAP_RADIUS
    return cells[~is_in_gap].groupby(squares).sample(1, random_state=0)


def _save_maps(cells: pd.DataFrame, squares: pd.Series, prediction: pd.DataFrame, path: str) -> None:
    """Save maps of the predicted mean and sd. Both are averaged over each square, which evens out chance spacing."""
    places = cells[["east", "north"]].groupby(squares).first()
    averages = prediction.groupby(squares).mean()

    figure = Figure(figsize=(11, 4.7), layout="constrained")
    mean_ax, sd_ax = figure.subplots(1, 2)
    bn.plot_map(places, averages, "mean", ax=mean_ax)
    mean_ax.set(title="Predicted height (m)", xlabel="east (km)", ylabel="north (km)")
    bn.plot_map(places, averages, "sd", ax=sd_ax, vmin=0, vmax=30)
    sd_ax.set(title="Its sd (m): high in hills and in two gaps", xlabel="east (km)", ylabel="north (km)")
    figure.savefig(path, dpi=90)


def _fit_pymc_model(heights: pd.Series, graph: bn.BlockGraph) -> None:
    """Fit a stationary model that is written out in PyMC, and print its summary."""
    with pm.Model():
        sd = pm.HalfNormal("sd", 200)
        lengthscale = pm.LogNormal("lengthscale", 0, 1)
        mean = pm.Normal("mean", 500, 200)
        noise = pm.HalfNormal("noise", 20)
        cov_func = sd**2 * pm.gp.cov.Matern32(2, ls=lengthscale)
        bn.BlockNNGP("height", mu=mean, cov_func=cov_func, graph=graph, nugget=noise**2, observed=heights)
        idata = bn.sample_inla(random_seed=0)
        print(az.summary(idata, kind="stats"))


def _main() -> None:
    """Run the demonstration with the options on the command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=15_000, help="about how many cells to fit")
    parser.add_argument("--output", default="blocknngp_demo.png", help="where to save the map")
    options = parser.parse_args()
    cells = _elevation()
    if not _FEWEST_CELLS <= options.cells < len(cells):
        parser.error(f"--cells must be at least {_FEWEST_CELLS} and less than {len(cells):,}")

    squares = _squares(cells, options.cells)
    fitted = _cells_to_fit(cells, squares)
    held_out = cells.index.difference(fitted.index)

    print(f"Fitting {len(fitted):,} cells. The first run also compiles, which takes about a minute.")
    start = time.perf_counter()
    fit = bn.fit("height ~ 1", fitted, sites=["east", "north"], cov="flexible", random_seed=0)
    prediction = fit.predict(cells)
    seconds = time.perf_counter() - start
    print(fit)
    print(f"\nFitted and mapped in {seconds:.0f} s. Scores on the other {len(held_out):,} cells:")
    scores = bn.scores(cells.height[held_out], prediction.loc[held_out])
    print(scores.round(3).to_string())

    _save_maps(cells, squares, prediction, options.output)
    print(f"The map is in {options.output}.\n\nA plainer model, written in PyMC with priors of one's own:")
    _fit_pymc_model(fitted.height, fit.graph)


if __name__ == "__main__":
    _main()
