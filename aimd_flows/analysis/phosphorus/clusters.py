"""What the phosphorus atoms outside intact tetrahedra have formed."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

from aimd_flows.analysis.neighbours import Bonds
from aimd_flows.analysis.phosphorus.molecules import P4Units


def cluster_statistics(
    bonds: Bonds, loose: np.ndarray, butterflies: P4Units, atoms: int
) -> dict[str, np.ndarray]:
    """Counts for each frame. `loose` marks the nodes that take part."""
    nodes, frames = len(loose), len(loose) // atoms
    bonds = bonds.where(loose[bonds.first] & loose[bonds.second])
    count, label = connected_components(_graph(bonds.first, bonds.second, nodes), directed=False)
    roots = np.unique(label, return_index=True)[1]
    size = np.bincount(label, loose, count).astype(int)
    links = np.bincount(label[bonds.first], minlength=count) // 2
    wings = np.bincount(label[butterflies.nodes[:, 0]], minlength=count)
    spans = np.bincount(label[bonds.first], _wraps_around(bonds, roots, nodes), count) > 0

    chains = (wings > 1) & (size == 4 * wings)
    kinds = {
        "lone_atoms": (size == 1) & ~spans,
        "dimers": (size == 2) & ~spans,
        "triangles": (size == 3) & (links == 3) & ~spans,
        "butterflies": (size == 4) & (wings == 1) & ~spans,
        "butterfly_chains": chains,
        "larger_clusters": ((size > 4) | spans) & ~chains,
    }
    kinds["other_small_clusters"] = (size > 0) & ~np.any(list(kinds.values()), axis=0)
    frame = roots // atoms

    def largest(values: np.ndarray) -> np.ndarray:
        most = np.zeros(frames)
        np.maximum.at(most, frame, values.astype(float))
        return most

    return {name: np.bincount(frame, which, frames) for name, which in kinds.items()} | {
        "longest_butterfly_chain": largest(wings * chains),
        "largest_cluster_atoms": largest(size),
        "spanning_fraction": largest(spans),
    }


def _graph(first: np.ndarray, second: np.ndarray, nodes: int) -> csr_array:
    places = first.astype(np.int32), second.astype(np.int32)
    return csr_array((np.ones(len(first)), places), (nodes, nodes))


def _wraps_around(bonds: Bonds, roots: np.ndarray, nodes: int) -> np.ndarray:
    """The bonds that join a cluster to its own image, once a tree has laid it out in one piece."""
    above = np.full(len(roots), nodes)  # one more node, from which every cluster hangs
    graph = _graph(np.append(bonds.first, above), np.append(bonds.second, roots), nodes + 1)
    parent = np.append(breadth_first_order(graph, nodes)[1][:-1], nodes)
    in_tree, image = parent[bonds.second] == bonds.first, np.zeros((nodes + 1, 3), int)
    image[bonds.second[in_tree]] = bonds.shifts[in_tree]
    while (parent != nodes).any():  # each round doubles the path that has been summed
        image, parent = image + image[parent], parent[parent]
    return (image[bonds.first] + bonds.shifts != image[bonds.second]).any(axis=1)
