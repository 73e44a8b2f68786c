import pickle

import networkx as nx
import numpy as np
import pytest
import scipy.sparse
import torch
from omegaconf import OmegaConf

from torchpgextra.topology import Topology

SHAPES = {1: (1, 1), 2: (1, 2), 3: (1, 3), 4: (2, 2), 6: (2, 3), 7: (1, 7), 8: (2, 4), 9: (3, 3)}
SHAPES |= {12: (3, 4), 16: (4, 4), 35: (5, 7)}
REFERENCES = {
    "ring": nx.cycle_graph,
    "path": nx.path_graph,
    "star": lambda n: nx.star_graph(n - 1),
    "complete": nx.complete_graph,
    "grid": lambda n: nx.grid_2d_graph(*SHAPES[n]),
    "torus": lambda n: nx.grid_2d_graph(*SHAPES[n], periodic=True),
    "hypercube": lambda n: nx.hypercube_graph(n.bit_length() - 1) if n > 1 else nx.path_graph(1),
    "exponential": lambda n: nx.circulant_graph(n, [2**k for k in range(n) if 2**k < n]),
}


def metropolis(graph):
    adjacency = nx.to_numpy_array(graph, sorted(graph), weight=None)
    np.fill_diagonal(adjacency, 0)
    degrees = adjacency.sum(1)
    matrix = adjacency / (1 + np.maximum.outer(degrees, degrees))
    return matrix + np.diag(1 - matrix.sum(1))


def assert_is(topology, matrix):
    size = len(matrix)
    assert topology.size == size
    assert topology.matrix.dtype == torch.float64
    np.testing.assert_allclose(topology.matrix, matrix, atol=1e-14)
    edges = np.argwhere(np.triu(matrix, 1))
    np.testing.assert_array_equal(topology.edges, edges, strict=True)
    assert (topology.weights.shape, topology.weights.dtype) == ((len(edges),), np.float64)
    np.testing.assert_allclose(topology.weights, matrix[tuple(edges.T)])
    for agent, row in enumerate(matrix):
        assert topology.neighbours(agent) == tuple(j for j in np.flatnonzero(row) if j != agent)
    values = np.linalg.eigvalsh(matrix)
    assert topology.lambda_min == pytest.approx(values[0], abs=1e-12)
    assert topology.spectral_gap == pytest.approx(1 - values[-2] if size > 1 else 1, abs=1e-12)


@pytest.mark.parametrize("name", REFERENCES)
def test_named_graphs_match_networkx(name):
    for size in SHAPES:
        if name != "hypercube" or size.bit_count() == 1:
            assert_is(Topology(name, size), metropolis(REFERENCES[name](size)))


@pytest.mark.parametrize(
    "graph",
    [
        nx.karate_club_graph(),
        nx.cycle_graph(501),
        nx.star_graph(450),
        nx.barbell_graph(30, 400),
        nx.grid_2d_graph(2, 251),
        nx.hypercube_graph(9),
        nx.barabasi_albert_graph(500, 2, seed=0),
        nx.random_labeled_tree(500, seed=1),
    ],
    ids=["karate", "ring", "star", "barbell", "ladder", "hypercube", "scale-free", "tree"],
)
def test_networkx_graphs_small_and_large_match_dense_eigenvalues(graph):
    assert_is(Topology(graph), metropolis(graph))


@pytest.mark.parametrize("name", ["ring", "star", "grid", "torus", "hypercube", "exponential"])
def test_thousands_of_agents_need_no_dense_matrix(name, monkeypatch):
    monkeypatch.setattr("torchpgextra.topology._spectrum.laplacian", None)
    topology = Topology(name, 4096)
    assert -1 < topology.lambda_min < 1 - topology.spectral_gap < 1


def test_no_eigenvalue_is_computed_until_asked_for(monkeypatch):
    monkeypatch.setattr(Topology, "_eigenvalue", None)
    for graph in ("grid", nx.cycle_graph(6), metropolis(nx.cycle_graph(6))):
        assert Topology(graph, 6).neighbours(0)[0] == 1


def test_node_labels_give_the_same_ranks_in_any_insertion_order():
    expected = Topology("path", 4).fingerprint
    assert Topology(nx.Graph([(2, 3), (1, 0), (2, 1)])).fingerprint == expected
    assert Topology(nx.Graph([("c", "d"), ("b", "a"), ("c", "b")])).fingerprint == expected
    assert Topology(nx.Graph([("a", 1), (1, (2,)), ((2,), 0)])).fingerprint == expected
    assert Topology(nx.MultiGraph([(0, 1), (0, 1), (1, 1), (1, 2), (2, 3)])).fingerprint == expected
    assert Topology(nx.path_graph(4).to_directed()).fingerprint == expected


@pytest.mark.parametrize(
    "convert",
    [
        np.array,
        np.ndarray.tolist,
        np.float32,
        lambda w: w.round(6),
        lambda w: torch.tensor(w, dtype=torch.float32, requires_grad=True),
        lambda w: torch.tensor(w).to_sparse(),
        lambda w: OmegaConf.create(w.tolist()),
        scipy.sparse.csr_array,
    ],
)
def test_matrices_come_in_any_container_and_end_exactly_symmetric(convert):
    matrix = metropolis(nx.lollipop_graph(3, 4))
    result = Topology(convert(matrix), 7).matrix
    np.testing.assert_allclose(result, matrix, atol=2e-6)
    assert torch.equal(result, result.T)
    np.testing.assert_allclose(result.sum(1), 1, atol=1e-15, rtol=0)


def triangle(a, b, c):
    return np.array([[1 - a - b, a, b], [a, 1 - a - c, c], [b, c, 1 - b - c]])


@pytest.mark.parametrize("matrix", [triangle(0.4, 0.4, -0.1), triangle(0.5, 0.5, 0.5), np.eye(1)])
def test_negative_weights_and_zero_diagonals_are_allowed_by_the_definition(matrix):
    assert_is(Topology(matrix), matrix)


@pytest.mark.parametrize(
    ("graph", "size", "error", "says"),
    [
        ("rign", 4, ValueError, "Unknown topology 'rign'.*ring"),
        ("ring", None, ValueError, "needs a size"),
        ("ring", 0, ValueError, "size"),
        ("hypercube", 6, ValueError, "power of two"),
        (None, 4, TypeError, "networkx graph"),
        (4, 4, TypeError, "networkx graph"),
        (Topology("ring", 3), 4, ValueError, "wrong size.*3 agents.*4"),
        (nx.path_graph(3), 4, ValueError, "wrong size"),
        (triangle(0.2, 0.2, 0.2), 4, ValueError, "wrong size"),
        (nx.Graph(), None, ValueError, "no nodes"),
        (nx.Graph([(0, 1), (2, 3)]), 4, ValueError, "disconnected.*2, 3"),
        (nx.DiGraph([(0, 1)]), 2, ValueError, "directed"),
        (np.eye(3), 3, ValueError, "disconnected"),
        (np.ones((2, 3)), None, ValueError, "square"),
        ([[1.0], [0.5, 0.5]], None, ValueError, "square"),
        ([[np.nan, 1], [1, 0]], None, ValueError, "not finite"),
        ([[0.5, 0.5], [0.4, 0.6]], None, ValueError, r"not symmetric: W\[0, 1\]"),
        ([[0.5, 0.4], [0.4, 0.6]], None, ValueError, "row 0 sums to 0.9"),
        ([[0, 1], [1, 0]], None, ValueError, "−I ≺ W"),
        (np.float32(nx.to_numpy_array(nx.hypercube_graph(3)) / 3), None, ValueError, "−I ≺ W"),
        (triangle(0.4, 0.4, -0.3), None, ValueError, "W ⪯ I"),
        (triangle(0.4, 0.4, -0.2), None, ValueError, r"ker\(I − W\)"),
    ],
)
def test_each_fault_is_named(graph, size, error, says):
    with pytest.raises(error, match=says):
        Topology(graph, size)


@pytest.mark.parametrize("agent", [-1, 4])
def test_an_unknown_agent_has_no_neighbours(agent):
    with pytest.raises(IndexError, match="0 to 3"):
        Topology("ring", 4).neighbours(agent)


def test_fingerprint_follows_the_weights_and_survives_pickling():
    ring = Topology("ring", 5)
    assert repr(ring) == "Topology(ring, size=5, edges=5)"
    assert pickle.loads(pickle.dumps(ring)).fingerprint == ring.fingerprint
    assert Topology(ring.matrix).fingerprint == ring.fingerprint
    others = [Topology("ring", 6), Topology("path", 5), Topology((ring.matrix + torch.eye(5)) / 2)]
    assert len({topology.fingerprint for topology in [ring, *others]}) == 4
