"""An expansion as files for plain LAMMPS: `pair_style pace`, over a table of the core.

PACE lists every product of complex projections with its coefficient in each density. Its `ChebPow`
functions with λ = 2 span the same polynomials as ours, so nothing is approximated but by splines.
See Lysogorskiy et al., npj Comput. Mater. 7, 97 (2021).
"""

import json
import math
from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from itertools import combinations_with_replacement, product
from pathlib import Path
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from aimd_flows.mlip.ace.core import REACH, core_terms
from aimd_flows.mlip.ace.coupling import Coupled, unit_coupling
from aimd_flows.mlip.ace.neighbours import Pairs
from aimd_flows.mlip.ace.potential import ACEPotential, powers

YACE, CORE_TABLE = "potential.yace", "core.table"
#: The products grow as the fifth power of the elements, and LAMMPS could not hold more.
MOST_ELEMENTS = 3
_SPLINE_A = 0.001
_TABLE_FROM_A, _TABLE_ROWS, _TABLE_SPLINE_POINTS = 0.2, 2000, 10_000
_NEVER = 1e5  # a core energy at which PACE would fade the expansion out; it has no core here

#: By the neighbours' elements and their l, the coefficient of each combination of m.
Monomials = dict[tuple[tuple[int, ...], tuple[int, ...]], dict[tuple[int, ...], float]]


def write_pace(
    potential: ACEPotential, temperature_K: float | None, folder: Path
) -> dict[str, Any]:
    """Write both files for electrons at this temperature, and give LAMMPS's commands for them."""
    with (folder / YACE).open("w") as file:
        file.writelines(f"{line}\n" for line in _yace_lines(potential, temperature_K))
    elements, tables = potential.elements, []
    coefficients = [f"* * pace {YACE} {' '.join(elements)}"]
    for a, b in combinations_with_replacement(range(len(elements)), 2):
        name = f"{elements[a]}-{elements[b]}"
        tables.append(_core_table(potential, a, b, name))
        types = f"{a + 1} {b + 1}" if len(elements) > 1 else "* *"
        coefficients.append(f"{types} table {CORE_TABLE} {name}")
    (folder / CORE_TABLE).write_text("\n".join(["# UNITS: metal", *tables]))
    return {
        "pair_style": f"hybrid/overlay pace table spline {_TABLE_SPLINE_POINTS}",
        "pair_coeff": coefficients,
    }


def _yace_lines(potential: ACEPotential, temperature_K: float | None) -> Iterator[str]:
    """YAML, of which JSON is a part."""
    shape, kinds = potential.shape, range(len(potential.elements))
    factors = powers(temperature_K, potential.reference_K)
    embeddings = np.array([own.embedding @ factors for own in potential.weights])
    electrons = "" if temperature_K is None else f", with electrons at {temperature_K:g} K"
    yield f"# aimd-flows potential {potential.digest}{electrons}. It needs {CORE_TABLE} too."
    yield f"elements: {json.dumps(list(potential.elements))}"
    yield f"E0: {(potential.zeros_eV + embeddings[:, -1]).tolist()}"
    yield f"deltaSplineBins: {_SPLINE_A}"
    yield "embeddings:"
    exponents = [1.0] + [0.5] * (shape.densities - 1)
    for kind in kinds:
        embedding = {
            "ndensity": shape.densities,
            "npoti": "FinnisSinclairShiftedScaled",
            "FS_parameters": np.c_[embeddings[kind, :-1], exponents].ravel().tolist(),
            "rho_core_cutoff": _NEVER,
            "drho_core_cutoff": 1.0,
        }
        yield f"  {kind}: {json.dumps(embedding)}"
    yield "bonds:"
    for kind, other in product(kinds, kinds):
        yield f"  [{kind}, {other}]: {json.dumps(_bond(potential, kind, other))}"
    yield "functions:"
    for kind in kinds:
        yield f"  {kind}:"
        yield from _functions(potential, kind)


def _bond(potential: ACEPotential, kind: int, other: int) -> dict[str, Any]:
    """Each channel is one of PACE's radial functions."""
    shape, (innermost, whole, cutoff) = potential.shape, potential.radii[kind, other]
    mixing = _on_pace_basis(potential, kind, other, potential.weights[kind].mixing)
    return {
        "radbasename": "ChebPow",
        "radparameters": [2.0],
        "nradbasemax": shape.radial,
        "nradmax": shape.channels,
        "lmax": shape.degree,
        "rcut": cutoff,
        "dcut": 0.0,
        "inner_cutoff_type": "distance",
        "rcut_in": whole,
        "dcut_in": whole - innermost,
        "prehc": 0.0,
        "lambdahc": 0.0,
        "radcoefficients": mixing.transpose(1, 0, 2).tolist(),
    }


def _on_pace_basis(
    potential: ACEPotential, kind: int, other: int, weights: np.ndarray
) -> np.ndarray:
    """Those along the last axis that multiply our radial functions of the element `other`.

    With y = (1 - r / cutoff)², ours are y T_k(2 y / y_innermost - 1) from k = 0, and PACE's are
    (1 - T_n(1 - 2 y)) / 2 from n = 1.
    """
    count, (innermost, _, cutoff) = potential.shape.radial, potential.radii[kind, other]
    y = (chebpts1(count) + 1) / 2
    ours = y[:, None] * chebvander(2 * y / (1 - innermost / cutoff) ** 2 - 1, count - 1)
    theirs = (1 - chebvander(1 - 2 * y, count)[:, 1:]) / 2
    return weights[..., other * count : (other + 1) * count] @ np.linalg.solve(theirs, ours).T


def _functions(potential: ACEPotential, kind: int) -> Iterator[str]:
    shape, count = potential.shape, len(potential.elements)
    densities = potential.weights[kind].densities.astype(float)

    def line(mus: Any, n: int, ls: Any, ms: Any, coefficients: np.ndarray, digits: int) -> str:
        numbers = ",".join(f"{x:.{digits}g}" for x in coefficients.ravel().tolist())
        return (
            f"    - {{mu0: {kind}, rank: {len(ls)}, ndensity: {shape.densities}, "
            f"num_ms_combs: {len(ms)}, mus: {list(mus)}, ns: {[n] * len(ls)}, ls: {list(ls)}, "
            f"ms_combs: {[m for own in ms for m in own]}, ctildes: [{numbers}]}}"
        )

    for other in range(count):
        # These nearly cancel, and so need every digit.
        for n, column in enumerate(_on_pace_basis(potential, kind, other, densities).T, 1):
            yield line([other], n, [0], [[0]], column, 17)
    by_product = densities[:, count * shape.radial :].reshape(shape.densities, -1, shape.channels)
    for place, (left, right) in enumerate(shape.products):
        for (mus, ls), terms in _monomials(left, right, count).items():
            for n, column in enumerate(by_product[:, place].T, 1):
                yield line(mus, n, ls, terms, np.outer(list(terms.values()), column), 10)


@cache
def _monomials(left: Coupled, right: Coupled, elements: int) -> Monomials:
    """One scalar product of channels, each of which is a sum over the neighbours' elements."""
    size = 2 * left[-1] + 1
    first, second = [unit_coupling(*x) if len(x) == 3 else np.eye(size) for x in (left, right)]
    tensor = np.tensordot(first, second, axes=(-1, -1)) / math.sqrt(size)
    degrees = (*left[:2], *right[:2])
    for l in degrees:
        tensor = np.tensordot(tensor, _real_from_complex(l), axes=(0, 0))
    found: Monomials = defaultdict(lambda: defaultdict(float))
    for place in np.argwhere(abs(tensor) > 1e-12).tolist():
        orders = [index - l for index, l in zip(place, degrees, strict=True)]
        for kinds in product(range(elements), repeat=len(degrees)):
            # PACE keeps the real part, which is the same with every m reversed.
            factors = max(
                sorted(zip(kinds, degrees, [sign * m for m in orders], strict=True))
                for sign in (1, -1)
            )
            mus, ls, ms = zip(*factors, strict=True)
            found[mus, ls][ms] += tensor[*place].real
    return found


def _real_from_complex(l: int) -> np.ndarray:
    """[real m, complex m], with the Condon-Shortley phase in the latter."""
    matrix = np.zeros((2 * l + 1, 2 * l + 1), complex)
    matrix[l, l] = math.sqrt(2)
    for m in range(1, l + 1):
        matrix[l + m, [l + m, l - m]] = (-1) ** m, 1
        matrix[l - m, [l + m, l - m]] = -1j * (-1) ** m, 1j
    return matrix / math.sqrt(2)


def _core_table(potential: ACEPotential, a: int, b: int, name: str) -> str:
    reach_A = float(REACH * potential.radii[a, b, 1])
    lengths = np.linspace(_TABLE_FROM_A, reach_A, _TABLE_ROWS)
    dimers = Pairs(
        kinds=np.tile([a, b], _TABLE_ROWS),
        starts=np.zeros(0, int),
        atoms=np.arange(2 * _TABLE_ROWS).reshape(-1, 2),
        vectors=np.outer(lengths, [1.0, 0.0, 0.0]),
    )
    halves, slopes = core_terms(dimers, potential.numbers, potential.radii)  # each is listed once
    rows = zip(lengths, 2 * halves[::2], -2 * slopes[:, 0], strict=True)
    lines = (f"{k} {r:.10g} {e:.12g} {f:.12g}\n" for k, (r, e, f) in enumerate(rows, 1))
    return f"\n{name}\nN {_TABLE_ROWS} R {_TABLE_FROM_A} {reach_A!r}\n\n{''.join(lines)}"
