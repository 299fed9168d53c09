"""P4 tetrahedra and butterflies among the bonds of a batch of frames."""

from typing import NamedTuple

import numpy as np

from aimd_flows.analysis.neighbours import Bonds, dot, group_ends, pairs_at_each_centre, ranges


class P4Units(NamedTuple):
    nodes: np.ndarray  # [units, 4]
    offsets: np.ndarray  # [units, 4, 3]: each atom's place, from the first

    def where(self, keep: np.ndarray) -> P4Units:
        return P4Units(self.nodes[keep], self.offsets[keep])

    @property
    def vertices(self) -> np.ndarray:
        return vertex_directions(self.offsets)


def vertex_directions(places: np.ndarray) -> np.ndarray:
    """Unit vectors from the centre of each four atoms [..., 4, 3]."""
    arms = places - places.mean(axis=-2, keepdims=True)
    return arms / np.sqrt(dot(arms, arms))[..., None]


def find_p4_units(bonds: Bonds, bond_A: float) -> tuple[P4Units, P4Units]:
    """Tetrahedra (all six bonds) and, among the other atoms, butterflies (five).

    Further bonds are ignored, so a contact breaks nothing. No atom is in two units.
    """
    a, b = pairs_at_each_centre(bonds.first)
    pair, c = ranges(b + 1, group_ends(bonds.first)[b])
    trios = np.column_stack([a[pair], b[pair], c])
    arms = bonds.vectors[trios]
    sides = arms - np.roll(arms, 1, axis=1)
    sides = np.sqrt(dot(sides, sides))
    nodes = np.column_stack([bonds.first[trios[:, 0]], bonds.second[trios]])
    # In a tiny cell an atom may be bonded to two images of another, which makes no molecule.
    distinct = (np.diff(np.sort(nodes, axis=1), axis=1) > 0).all(axis=1)
    closed = np.where(distinct, (sides < bond_A).sum(axis=1), 0)
    size = bonds.lengths[trios].sum(axis=1) + np.where(sides < bond_A, sides, 0).sum(axis=1)
    found = P4Units(nodes, np.concatenate([np.zeros((len(arms), 1, 3)), arms], axis=1))

    taken = np.zeros(bonds.first.max(initial=0) + 1, bool)
    tetrahedra = (closed == 3) & (nodes[:, 0] == nodes.min(axis=1, initial=len(taken)))
    return (
        found.where(_most_compact(nodes, size, tetrahedra, taken)),
        found.where(_most_compact(nodes, size, closed == 2, taken)),
    )


def _most_compact(
    nodes: np.ndarray, size: np.ndarray, candidates: np.ndarray, taken: np.ndarray
) -> np.ndarray:
    """Choose candidates that share no atom, smallest first, and mark their atoms as taken."""
    left = np.flatnonzero(candidates)
    left, chosen = left[np.argsort(size[left], kind="stable")], [left[:0]]
    while (left := left[~taken[nodes[left]].any(axis=1)]).size:
        rank, best = np.arange(len(left))[:, None], np.full(len(taken), len(left))
        np.minimum.at(best, nodes[left].ravel(), np.repeat(rank, 4))
        chosen.append(left[(best[nodes[left]] == rank).all(axis=1)])
        taken[nodes[chosen[-1]]] = True
    return np.sort(np.concatenate(chosen))
