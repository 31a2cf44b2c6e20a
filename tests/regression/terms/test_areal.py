"""Districts: the graph, its scaling and its prior from the definitions, and fits against dense algebra."""

from types import SimpleNamespace

import geopandas as gpd
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate
from scipy.sparse import csgraph

import pymc_blocknngp as bn
from pymc_blocknngp.regression.terms.adjacency import Adjacency, read_adjacency
from pymc_blocknngp.regression.terms.areal_term import mixing_log_density
from pymc_blocknngp.regression.terms.scaled_icar import ScaledICAR
from tests import oracle
from tests.cases import assert_answers_everything, assert_matches_kriging, fit, held_at, predict, quickly, real_data

# A mainland of 4 × 4 squares, an island, and two districts that touch only each other.
CORNERS = [(east, north) for east in range(4) for north in range(4)] + [(9, 9), (6, 0), (7, 0)]
LABELS = [f"d{number}" for number in range(len(CORNERS))]
POLYGONS = gpd.GeoSeries([shapely.box(east, north, east + 1, north + 1) for east, north in CORNERS], index=LABELS)
TOUCHES = np.abs(np.array(CORNERS)[:, None] - CORNERS).max(axis=2) == 1
LISTS = {label: [LABELS[other] for other in np.flatnonzero(row)] for label, row in zip(LABELS, TOUCHES, strict=True)}


def icar_covariance(touches):
    """Each component's pseudo-inverse, scaled to a geometric mean variance of one. An island's variance is one."""
    covariance = np.eye(len(touches))
    count, component = csgraph.connected_components(touches)
    for number in range(count):
        members = np.ix_(component == number, component == number)
        if touches[members].any():
            inverse = np.linalg.pinv(csgraph.laplacian(touches[members].astype(float)), rcond=1e-10)
            covariance[members] = inverse / np.exp(np.log(np.diag(inverse)).mean())
    return covariance


def icar_of(touches):
    return ScaledICAR(Adjacency(pd.RangeIndex(len(touches)).astype(str), np.argwhere(np.triu(touches))))


@pytest.fixture(scope="module")
def table():
    """Two rows in each district but d5 and d18, which have none."""
    rng = np.random.default_rng(3)
    numbers = np.repeat([number for number in range(len(CORNERS)) if number not in (5, 18)], 2)
    table = pd.DataFrame(np.array(CORNERS)[numbers] + rng.random((len(numbers), 2)), columns=["e", "n"])
    table = table.assign(district=np.array(LABELS)[numbers], number=numbers)
    return table.assign(y=np.sin(table.e) + 0.5 * rng.normal(size=len(table)), k=rng.poisson(np.exp(np.sin(table.e))))


@given(st.integers(0, 10_000), st.integers(2, 30), st.floats(0.02, 0.5))
def test_any_graph_is_scaled_as_defined(seed, size, density):
    touches = np.triu(np.random.default_rng(seed).random((size, size)) < density, 1)
    touches[0, 1] = True
    touches |= touches.T
    icar = icar_of(touches)
    covariance = icar_covariance(touches)
    in_same_group = (icar.groups[:, None] == icar.groups) & (icar.groups >= 0)
    centring = np.eye(size) - in_same_group / np.maximum(in_same_group.sum(axis=0), 1)
    found = centring @ np.linalg.inv((icar.root.T @ icar.root).toarray()) @ centring
    np.testing.assert_allclose(found, covariance, atol=5e-3)
    eigenvalues = np.linalg.eigvalsh(covariance)
    assert icar.log_det == pytest.approx(-np.log(eigenvalues[eigenvalues > 1e-9]).sum())


@pytest.mark.parametrize("side", [6, 25])
def test_the_mixings_prior_is_exponential_in_the_distance_from_no_structure(side):
    """The larger lattice has its spectrum estimated."""
    corners = np.indices((side, side)).reshape(2, -1).T
    touches = np.abs(corners[:, None] - corners).sum(axis=2) == 1
    eigenvalues = np.linalg.eigvalsh(icar_covariance(touches))[1:]

    def distance(mixing):
        variances = 1 - mixing + mixing * eigenvalues
        return np.sqrt((variances - 1 - np.log(variances)).sum())

    rate = np.log(3) / distance(0.5)
    mixing = pt.dscalar()
    log_density = quickly([mixing], mixing_log_density(mixing, *icar_of(touches).spectrum))
    for upper in (0.1, 0.5, 0.999):
        found, _ = integrate.quad(lambda value: np.exp(log_density(value)), 0, upper)
        assert found == pytest.approx(np.expm1(-rate * distance(upper)) / np.expm1(-rate * distance(1)), abs=0.02)


def test_polygons_lists_and_graphs_give_the_same_neighbours():
    for neighbors in (POLYGONS, POLYGONS.to_frame("geometry"), LISTS, SimpleNamespace(neighbors=LISTS)):
        adjacency = read_adjacency(neighbors)
        assert list(adjacency.labels) == LABELS
        np.testing.assert_array_equal(adjacency.pairs, np.argwhere(np.triu(TOUCHES)))
    with pytest.warns(UserWarning, match="by only one of the two"):
        assert read_adjacency({1: [2], 2: []}).pairs.tolist() == [[0, 1]]


@pytest.mark.parametrize(("model", "has_field"), [("bym2", False), ("icar", False), ("bym2", True)])
def test_gaussian_fits_match_dense_algebra(model, has_field, table):
    mixing = 0.7 if model == "bym2" else 1.0
    fields = {"area": bn.Areal("district", POLYGONS, model)}
    priors = {"nugget": held_at(0.25), "beta": pm.Normal.dist(0, 2), "area_sd": held_at(0.8)}
    if model == "bym2":
        priors["area_mixing"] = pm.Beta.dist(7e5, 3e5)
    numbers = [0, 5, 5, 6, 16, 17, 18]
    new = pd.DataFrame({"number": numbers, "district": np.array(LABELS)[numbers], "e": np.arange(7.0), "n": 2.0})
    both = pd.concat([table, new])
    of_districts = 0.64 * (mixing * icar_covariance(TOUCHES) + (1 - mixing) * np.eye(len(LABELS)))
    covariance = 4 + of_districts[np.ix_(both.number, both.number)]
    if has_field:
        fields["points"] = bn.Field()
        priors |= {"points_variance": held_at(0.3), "points_lengthscale": held_at(1.0)}
        covariance += 0.3 * oracle.matern(both[["e", "n"]].to_numpy())
    result = fit("y ~ 1", table, sites=["e", "n"] if has_field else None, fields=fields, priors=priors, draws=4000)
    assert_matches_kriging(result, table.y, new, covariance, 0.25)


def test_scotland_has_the_published_posterior():
    counties = real_data("scotland_lip.csv")
    lists = {number: list(map(int, text.split())) for number, text in enumerate(counties.neighbours.fillna(""))}
    priors = {"beta": pm.Normal.dist(0, 5), "a_sd": pm.HalfNormal.dist(5), "a_mixing": pm.Beta.dist(0.5, 0.5)}
    options = {"family": "poisson", "fields": {"a": bn.Areal("number", lists)}, "priors": priors, "draws": 4000}
    table = counties.assign(number=counties.index, farming=counties.aff / 10)
    summary = fit("cases ~ farming + offset(log(expected))", table, sites=None, **options).summary()
    published = {
        "beta[Intercept]": (-0.217, 0.129),
        "beta[farming]": (0.365, 0.134),
        "a_sd": (0.514, 0.089),
        "a_mixing": (0.878, 0.144),
    }
    for name, (mean, sd) in published.items():
        assert abs(summary.loc[name, "mean"] - mean) < 0.2 * sd, summary
        assert summary.loc[name, "sd"] == pytest.approx(sd, rel=0.2)


@pytest.mark.slow
def test_districts_work_with_everything(table, tmp_path):
    """The table is a GeoDataFrame of polygons, as a map of districts usually is."""
    mapped = gpd.GeoDataFrame(table, geometry=POLYGONS[table.district].to_numpy())
    result = fit("k ~ 1", mapped, sites=None, family="poisson", fields={"area": bn.Areal("district", POLYGONS)})
    assert {"area_sd", "area_mixing"} <= set(result.summary().index)
    assert_answers_everything(result, pd.DataFrame({"district": LABELS}), tmp_path)
    with pytest.raises(ValueError, match=r"districts \['elsewhere'\]"):
        predict(result, pd.DataFrame({"district": ["elsewhere"]}))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (("district", LISTS, "bym"), ValueError, "model must be"),
        ((LABELS, LISTS), TypeError, "name of the districts' column"),
        (("district", TOUCHES), TypeError, "neighbors must be"),
        (("district", {"a": ["b"]}), ValueError, "no entry for it"),
        (("district", {"a": "b", "b": "a"}), TypeError, "must be a list"),
        (("district", {"a": [], "b": []}), ValueError, "no two districts"),
        (("district", POLYGONS.set_axis(["d"] * len(LABELS))), ValueError, "twice"),
        (("district", POLYGONS.centroid), ValueError, "not polygons"),
    ],
)
def test_bad_input_names_its_cause(arguments, error, message):
    with pytest.raises(error, match=message):
        bn.Areal(*arguments)
