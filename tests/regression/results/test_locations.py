"""Centres of gravity and range edges, against the same functions of drawn maps."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pymc_blocknngp.regression.results.totals import draw_count
from tests import cases

QUIET = {"random_seed": 0, "progressbar": False}
AXES = {"n": np.linspace(0.05, 0.95, 10), "e": np.linspace(0.1, 0.9, 5)}
RASTER = xr.Dataset({"area": (("n", "e"), 1.0 + np.arange(50).reshape(10, 5) % 3)}, AXES)
CELLS = RASTER.to_dataframe().reset_index().assign(side=lambda t: np.where(t.e < 0.4, "west", "east"))


@pytest.fixture(scope="module")
def result():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"e": rng.random(80), "n": rng.random(80)})
    table["y"] = rng.poisson(np.exp(2 - 8 * (table.n - 0.7) ** 2))
    return cases.fit("y ~ 1", table, family="poisson", draws=10)


def edge(values, masses, level):
    by_value = masses.groupby(values).sum()
    return np.interp(level, (by_value.cumsum() - by_value / 2) / by_value.sum(), by_value.index)


@pytest.mark.parametrize("level", [None, 0.001, 0.05, 0.5, 0.9])
def test_a_location_is_that_function_of_the_maps(result, level, monkeypatch):
    monkeypatch.setattr("pymc_blocknngp.regression.results.totals.TOTAL_DRAWS", (30, 30))
    maps = result.draws(CELLS, draw_count(len(CELLS)), **QUIET).to_numpy()
    found = result.aggregate(CELLS, by="side", weights="area", of="n", quantile=level, threshold=0.65, **QUIET)
    for side, cells in CELLS.groupby("side"):
        masses = [cells.area * drawn[cells.index] for drawn in maps]
        if level is None:
            values = np.array([np.average(cells.n, weights=mass) for mass in masses])
        else:
            values = np.array([edge(cells.n, mass, level) for mass in masses])
        expected = [values.mean(), values.std(ddof=1), *np.quantile(values, [0.025, 0.975]), np.mean(values > 0.65)]
        np.testing.assert_allclose(found.loc[side], expected, atol=1e-12)


def test_a_rasters_axis_has_a_centre_and_a_zone_without_weight_has_none(result):
    centre = result.aggregate(RASTER, of="n", **QUIET)
    pd.testing.assert_frame_equal(centre, result.aggregate(CELLS, of="n", **QUIET))
    assert centre.lower.item() < 0.67 < centre.upper.item()
    for level in (None, 0.5):
        cells = CELLS.assign(area=(CELLS.side == "west") * 1.0)
        found = result.aggregate(cells, by="side", weights="area", of="n", quantile=level, threshold=0.5, **QUIET)
        assert found.loc["east"].isna().all() and found.loc["west"].notna().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"quantile": 0.5}, "name the column in of="),
        ({"of": "n", "quantile": 5}, "between 0 and 1"),
        ({"of": "n", "quantile": [0.1, 0.9]}, "one number"),
        ({"of": ["n", "e"]}, "one column"),
        ({"of": "depth"}, "depth"),
        ({"of": "side"}, "side"),
        ({"of": "gappy"}, "of='gappy' is missing.*row"),
        ({"of": "n", "scale": "link"}, "scale must be"),
        ({"of": "n", "weights": -1.0}, "not negative"),
    ],
)
def test_a_location_that_has_no_meaning_is_refused(result, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        result.aggregate(CELLS.assign(gappy=CELLS.n.where(CELLS.n < 0.9)), **options, **QUIET)


def test_a_response_below_zero_cannot_be_a_weight(survey):
    with pytest.raises(ValueError, match="below zero"):
        cases.fit("y ~ x", survey, fields={}).aggregate(survey, of="n", **QUIET)
