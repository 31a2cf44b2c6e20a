"""Barriers: Ramsay's horseshoe, the Aral Sea, and a long coast with a large grid."""

import sys
import warnings

import numpy as np
import pandas as pd
import shapely

from benchmarks.harness import FIGURES, QUIET, isolated, on_two_cores, peak_gb, real_data, report, timed
from tests import horseshoe

REPLICATES = 30
SOAP_FILM = {0.1: 0.00237, 1.0: 0.0396}  # mean squared errors by the noise's sd; the manual says how they were found


def horseshoe_errors(seed, noise_sd):
    """The mean squared error over the domain, with the barrier and without."""
    import pymc_blocknngp as bn

    sample = horseshoe.sample(np.random.default_rng(seed), 250, noise_sd)
    grid = horseshoe.grid()
    errors = []
    for domain in (horseshoe.DOMAIN, None):
        fit = bn.fit("y ~ 1", sample, sites=["e", "n"], fields={"f": bn.Field("matern32", domain=domain)}, **QUIET)
        predicted = fit.predict(grid, scale="link", progressbar=False)
        errors.append(float(np.mean((predicted["mean"] - grid.truth) ** 2)))
    return errors


def horseshoe_rows():
    for noise_sd, soap_film in SOAP_FILM.items():
        errors = np.array(on_two_cores(horseshoe_errors, [(seed, noise_sd) for seed in range(REPLICATES)]))
        yield {
            "noise sd": noise_sd,
            "with the barrier": errors[:, 0].mean(),
            "its standard error": errors[:, 0].std(ddof=1) / REPLICATES**0.5,
            "without": errors[:, 1].mean(),
            "soap film": soap_film,
        }


def aral_sea():
    """Hold out the south of the western basin, whose nearest cells are then across the peninsula; and draw the maps."""
    import matplotlib.pyplot as plt

    import pymc_blocknngp as bn

    cells = real_data("aral.csv").dropna()
    sea = shapely.Polygon(real_data("aral_boundary.csv").to_numpy())
    is_held = (cells.lon < 58.92) & (cells.lat < 45.3)
    west, south, east, north = sea.bounds
    lon, lat = np.meshgrid(np.linspace(west, east, 200), np.linspace(south, north, 250))
    is_wet = shapely.contains_xy(sea, lon, lat)
    grid = pd.DataFrame({"lon": lon[is_wet], "lat": lat[is_wet]})
    figure, axes = plt.subplots(1, 2, figsize=(8, 4.2), sharey=True, layout="constrained")
    rows = []
    for ax, (name, domain) in zip(axes, {"no barrier": None, "domain=sea": sea}.items(), strict=True):
        fields = {"water": bn.Field("matern32", domain=domain)}
        fit = bn.fit("log(chl) ~ 1", cells[~is_held], sites=["lon", "lat"], lonlat=True, fields=fields, **QUIET)
        errors = fit.predict(cells[is_held], progressbar=False)["mean"] - np.log(cells.chl[is_held])
        rows.append({"field": name, "mean error": errors.mean(), "RMSE": np.sqrt(np.mean(errors**2))})
        surface = np.full(lon.shape, np.nan)
        surface[is_wet] = fit.predict(grid, scale="link", progressbar=False)["mean"]
        mesh = ax.pcolormesh(lon, lat, surface, vmin=0.7, vmax=2.8)
        ax.scatter(cells.lon[~is_held], cells.lat[~is_held], s=1, c="white", linewidths=0)
        ax.set(title=name, xlabel="longitude", aspect=1.4)
    axes[0].set_ylabel("latitude")
    figure.colorbar(mesh, ax=axes, label="log chlorophyll")
    figure.savefig(FIGURES / "aral.png", dpi=110)
    return rows


def long_coast():
    """A round sea with 12 peninsulas, a rough shore of 10,000 vertices, and three islands."""
    import pymc_blocknngp as bn

    rng = np.random.default_rng(0)
    angles = np.linspace(0, 2 * np.pi, 10_000, endpoint=False)
    radii = 1 - 0.45 * np.cos(6 * angles) ** 40 + 0.004 * np.sin(700 * angles)
    sea = shapely.Polygon(radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)]))
    sea = sea.difference(shapely.MultiPoint([(0, 0.2), (0.2, -0.2), (-0.25, -0.1)]).buffer(0.08))
    axis = np.linspace(-1, 1, 1250)
    points = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    grid = pd.DataFrame(points[shapely.contains_xy(sea, *points.T)][:1_000_000], columns=["e", "n"])
    bay = np.floor(np.arctan2(grid.n, grid.e) / (np.pi / 6))
    grid["truth"] = (-1) ** bay * 5 * (np.hypot(grid.e, grid.n) - 0.6).clip(lower=0)
    sample = grid.sample(5000, random_state=0)
    sample["y"] = sample.truth + 0.2 * rng.normal(size=len(sample))
    rows = []
    for name, domain in {"no barrier": None, "domain=sea": sea}.items():
        fields = {"water": bn.Field("matern32", domain=domain)}
        with warnings.catch_warnings(record=True) as caught:
            fitting, fit = timed(lambda: bn.fit("y ~ 1", sample, sites=["e", "n"], fields=fields, **QUIET))  # noqa: B023
            predicting, predicted = timed(lambda: fit.predict(grid, scale="link", progressbar=False))  # noqa: B023
        rows.append(
            {
                "field": name,
                "cells": f"{len(grid):,}",
                "fit (s)": fitting,
                "predict (s)": predicting,
                "peak GB": peak_gb(),
                "RMSE": np.sqrt(np.mean((predicted["mean"] - grid.truth) ** 2)),
                "warnings": len(caught),
            }
        )
    return rows


TABLES = {
    "The horseshoe": horseshoe_rows,
    "The Aral Sea": lambda: isolated(aral_sea),
    "A long coast": lambda: isolated(long_coast),
}


def main(titles=tuple(TABLES)):
    for title in titles:
        report(title, TABLES[title]())


if __name__ == "__main__":
    main(*[sys.argv[1:]] * (len(sys.argv) > 1))
