"""Barriers: Ramsay's horseshoe, and a long coast with a large grid."""

from functools import partial

import numpy as np
import pandas as pd
import shapely

from benchmarks.harness import QUIET, isolated, on_two_cores, peak_gb, sized, timed, timed_with_warnings
from tests import horseshoe

REPLICATES = sized(30, 1)
SOAP_FILM = {0.1: 0.00237, 1.0: 0.0396}  # mean squared errors by the noise's sd; the manual says how they were found


def horseshoe_errors(seed, noise_sd):
    """The mean squared error over the domain, with the barrier and without."""
    import pymc_blocknngp as bn

    sample = horseshoe.sample(np.random.default_rng(seed), sized(250, 50), noise_sd)
    grid = horseshoe.grid()
    errors = []
    for domain in (horseshoe.DOMAIN, None):
        fit = bn.fit("y ~ 1", sample, sites=["e", "n"], fields={"f": bn.Field("matern32", domain=domain)}, **QUIET)
        predicted = fit.predict(grid, scale="link", progressbar=False)
        errors.append(float(np.mean((predicted["mean"] - grid.truth) ** 2)))
    return errors


def horseshoe_rows():
    for noise_sd, soap_film in sized(SOAP_FILM, {1.0: SOAP_FILM[1.0]}).items():
        errors = np.array(on_two_cores(horseshoe_errors, [(seed, noise_sd) for seed in range(REPLICATES)]))
        yield {
            "noise sd": noise_sd,
            "with the barrier": errors[:, 0].mean(),
            "its standard error": errors[:, 0].std(ddof=1) / REPLICATES**0.5,
            "without": errors[:, 1].mean(),
            "soap film": soap_film,
        }


def long_coast():
    """A round sea with 12 peninsulas, a rough shore of 10,000 vertices, and three islands."""
    import pymc_blocknngp as bn

    rng = np.random.default_rng(0)
    angles = np.linspace(0, 2 * np.pi, 10_000, endpoint=False)
    radii = 1 - 0.45 * np.cos(6 * angles) ** 40 + 0.004 * np.sin(700 * angles)
    sea = shapely.Polygon(radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)]))
    sea = sea.difference(shapely.MultiPoint([(0, 0.2), (0.2, -0.2), (-0.25, -0.1)]).buffer(0.08))
    axis = np.linspace(-1, 1, sized(1250, 40))
    points = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    grid = pd.DataFrame(points[shapely.contains_xy(sea, *points.T)][:1_000_000], columns=["e", "n"])
    bay = np.floor(np.arctan2(grid.n, grid.e) / (np.pi / 6))
    grid["truth"] = (-1) ** bay * 5 * (np.hypot(grid.e, grid.n) - 0.6).clip(lower=0)
    sample = grid.sample(sized(5000, 100), random_state=0)
    sample["y"] = sample.truth + 0.2 * rng.normal(size=len(sample))
    rows = []
    for name, domain in {"no barrier": None, "domain=sea": sea}.items():
        fields = {"water": bn.Field("matern32", domain=domain)}
        make_fit = partial(bn.fit, "y ~ 1", sample, sites=["e", "n"], fields=fields, **QUIET)
        fitting, fit, n_warnings = timed_with_warnings(make_fit)
        predicting, predicted = timed(partial(fit.predict, grid, scale="link", progressbar=False))
        rows.append(
            {
                "field": name,
                "cells": f"{len(grid):,}",
                "fit (s)": fitting,
                "predict (s)": predicting,
                "peak GB": peak_gb(),
                "RMSE": np.sqrt(np.mean((predicted["mean"] - grid.truth) ** 2)),
                "warnings": n_warnings,
            }
        )
    return rows


TABLES = {"The horseshoe": horseshoe_rows, "A long coast": lambda: isolated(long_coast)}
