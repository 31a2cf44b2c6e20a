import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import pymc_blocknngp as bn
from tests import cases

BUILDERS = [bn.multiscale_graph, bn.regular_graph, bn.kdtree_graph, bn.nngp_graph]


def arrangement(kind, n, d, rng):
    sites = rng.random((n, d))
    if kind == "grid":
        side = int(np.ceil(n ** (1 / d)))
        return np.indices((side + 1,) * d).reshape(d, -1).T[:n].astype(float)
    if kind == "line":
        return sites[:, :1] * np.arange(d)[::-1] + sites[:, :1] * (d == 1)
    if kind == "clusters":
        return 1e-3 * sites + rng.random((5, d))[rng.integers(5, size=n)]
    if kind == "flight lines":
        sites[:, 0] = np.round(4 * sites[:, 0]) + 1e-3 * rng.random(n)
    if kind == "repeated":
        return sites[rng.integers(max(n // 20, 1), size=n)]
    return sites


KINDS = ["uniform", "grid", "line", "clusters", "flight lines", "repeated"]


def as_sets(graph):
    return [{tuple(site) for site in graph.sites[rows]} for rows in graph.blocks + graph.parents]


@pytest.mark.parametrize("build", BUILDERS)
@given(st.sampled_from(KINDS), st.integers(1, 400), st.integers(1, 4), st.integers(0, 99))
def test_graphs_are_valid_and_ignore_row_order(build, kind, n, d, seed):
    rng = np.random.default_rng(seed)
    sites = arrangement(kind, n, d, rng)
    graph = build(sites)
    np.testing.assert_array_equal(graph.sites, sites)
    seen = set()
    for block, parents in zip(graph.blocks, graph.parents, strict=True):
        assert len(block) and len(set(parents)) == len(parents) and seen >= set(parents)
        seen |= set(block)
    assert sorted(np.concatenate(graph.blocks)) == list(range(n))
    assert as_sets(build(rng.permutation(sites))) == as_sets(graph)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("d", [1, 2, 3])
def test_multiscale_blocks_are_bounded_and_get_all_their_parents(kind, d, rng):
    graph = bn.multiscale_graph(arrangement(kind, 3000, d, rng), block_size=20, n_neighbors=45)
    sizes = np.array([len(block) for block in graph.blocks])
    assert sizes.max() <= 20 and len(sizes) <= 3000 / 20 + 4
    assert np.mean([len(p) for p in graph.parents] == np.minimum(np.cumsum(sizes) - sizes, 45)) > 0.97


@pytest.mark.slow
def test_the_default_graph_is_closer_to_exact_than_the_papers_at_less_cost(rng):
    sites, cov = rng.random((3000, 2)), pm.gp.cov.Matern12(2, ls=1 / 3)
    ours, papers = bn.multiscale_graph(sites), bn.kdtree_graph(sites, n_blocks=94, n_neighbor_blocks=3)
    assert bn.kl_divergence(ours, cov, 0.1) < min(1, 0.5 * bn.kl_divergence(papers, cov, 0.1))


def test_nngp_parents_are_the_nearest_earlier_sites(rng):
    graph = bn.nngp_graph(rng.random((500, 3)), n_neighbors=7)
    order = np.concatenate(graph.blocks)
    for k, parents in enumerate(graph.parents):
        distances = cdist(graph.sites[order[k : k + 1]], graph.sites[order[:k]])[0]
        assert set(parents) == set(order[np.argsort(distances)[:7]])


@pytest.mark.parametrize("case", cases.reference("authors_densities"), ids=lambda case: str(case["cells_per_side"]))
def test_regular_graph_has_the_authors_parents(case):
    side = case["cells_per_side"]
    sites = (np.indices((side, side)).reshape(2, -1).T[:, ::-1] + 0.5) / side
    graph = bn.regular_graph(sites, n_blocks=side**2, n_neighbor_blocks=case["n_neighbor_blocks"])
    assert [sorted(parents) for parents in graph.parents] == case["parent_blocks"]


@pytest.mark.parametrize("count", [1, 7, 64, 289])
def test_kdtree_graph_takes_any_count(count, rng):
    sizes = [len(block) for block in bn.kdtree_graph(rng.random((1000, 2)), n_blocks=count).blocks]
    assert len(sizes) == count and max(sizes) - min(sizes) <= 1


@pytest.mark.parametrize("build", BUILDERS)
def test_scale_divides_the_columns_for_the_search_only(build, rng):
    sites = rng.random((300, 2))
    plain, scaled = build(sites), build(sites * [1, 1024], scale=[1, 1024])
    assert all(map(np.array_equal, plain.blocks + plain.parents, scaled.blocks + scaled.parents))
    np.testing.assert_array_equal(scaled.sites, sites * [1, 1024])


def test_a_graph_is_immutable_and_owns_its_sites(rng):
    sites = rng.random((50, 2))
    graph = pickle.loads(pickle.dumps(bn.multiscale_graph(sites)))
    assert sites.flags.writeable and not np.shares_memory(sites, bn.multiscale_graph(sites).sites)
    for array in (graph.sites, graph.blocks[0], graph.parents[1]):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0
    with pytest.raises(AttributeError):
        graph.blocks = ()


@pytest.mark.parametrize(
    ("blocks", "parents", "message"),
    [
        ([[0, 1], [2, 3]], [[2], [0]], "block 0 has parent site 2.*cycle"),
        ([[0, 1], [2, 3]], [[], [3]], "block 1 has parent site 3"),
        ([[0, 1], [2]], [[], []], "no block holds row 3"),
        ([[0, 1], [1, 2, 3]], [[], []], "site 1 is in block 0 and again in block 1"),
        ([[0, 1], [2, 4]], [[], []], "block 1: index 4 is out of range"),
        ([[0, 1], [2, 3]], [[], [-1]], "block 1: index -1 is out of range"),
        ([[0, 1], [2, 3]], [[], [0, 0]], "block 1 lists parent site 0 twice"),
        ([[0, 1, 2, 3], []], [[], []], "block 1 is empty"),
        ([[0, 1], [2, 3]], [[]], "2 blocks but 1 lists"),
        ([[0, 1], [2.5, 3]], [[], []], "integer rows.*block 1"),
    ],
)
def test_an_invalid_graph_is_refused(blocks, parents, message):
    with pytest.raises((ValueError, TypeError), match=message):
        bn.BlockGraph(np.arange(4.0), blocks, parents)


@pytest.mark.parametrize("build", BUILDERS)
@pytest.mark.parametrize(
    ("sites", "message"),
    [
        ([[0, 0], [np.nan, 1], [np.inf, 2]], "rows 1, 2"),
        (pd.DataFrame({"x": pd.array([1, None], "Int64"), "y": [0.0, 1.0]}), "row 1"),
        (np.ma.masked_equal([[0, 1], [2, 3]], 3), "row 1"),
        (np.zeros((0, 2)), "shape"),
        (np.zeros((2, 2, 2)), "shape"),
        ([["1,5", "2"]], "real numbers.*1,5"),
    ],
)
def test_bad_sites_are_refused(build, sites, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build(sites)


def test_unique_sites_rebuilds_the_rows():
    sites = np.array([[3, 1], [0, 2], [3, 1], [0.0, 1], [-0.0, 2]])
    unique, index = bn.unique_sites(sites)
    np.testing.assert_array_equal(index, [0, 1, 0, 2, 1])
    np.testing.assert_array_equal(unique[index], sites)


@pytest.mark.parametrize("latitude", [-120.0, 120.0])
def test_a_latitude_beyond_either_pole_is_refused(latitude):
    with pytest.raises(ValueError, match="lat"):
        bn.lonlat_to_xyz([45.0], [latitude])
