"""Proper orthogonal descriptors, in which a potential is linear, over a repulsive ZBL core.

See Nguyen and Rohskopf, J. Comput. Phys. 480, 112030 (2023), and Nguyen, PRB 107, 144103 (2023).
Their blend over environments is from Nguyen and Sema, PRB 110, 064101 (2024).
"""

from contextlib import closing
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, covalent_radii
from ase.stress import voigt_6_to_full_3x3_strain

from aimd_flows.engines.lammps.settings import Settings, Symbol
from aimd_flows.engines.lammps.simulation import AT_REST, Simulation
from aimd_flows.spec.campaign import Record

# In bond lengths: where the descriptors begin, and where the core fades out.
_INNERMOST = 0.4
_CORE = (0.5, 1.0)
_PAIR_FUNCTIONS = 12
_STRAIN = 1e-5


class _Form(NamedTuple):
    cutoff: float  # in bond lengths
    sizes: tuple[tuple[int, int], ...]  # radial functions and angular degree, from three bodies up
    centroids: tuple[tuple[float, float], ...] = ()  # an atom's bonds, and its rings of three


_BODIES = ("three", "four", "five", "six", "seven")
_DENSE = _Form(2.25, ((8, 6), (7, 4), (6, 4), (5, 4), (4, 4)))
# LAMMPS drops a term of n bodies from an atom with under n - 1 neighbours, and the energy then
# jumps. An atom of P4 may have only three, so it gets its detail from environments instead.
_MOLECULAR = _Form(
    2.35,
    ((8, 6), (6, 4), (0, 0), (0, 0), (0, 0)),
    ((3, 3), (2.6, 2), (2.4, 1), (3.6, 2.4), (1.5, 0), (2.8, 0.2), (3.8, 0.7)),
)


class Basis(Record):
    element: Symbol
    parameters: str  # the text of LAMMPS's file
    cutoff_A: float
    core_A: tuple[float, float]
    centroids: tuple[tuple[float, float], ...] = ()  # of the environments, if it has any
    projection: list[list[float]] = []  # onto their plane; they are unused until it is set

    @property
    def bond_A(self) -> float:
        return self.core_A[1] / _CORE[1]

    @classmethod
    def of(cls, element: str) -> Basis:
        bond_A = 2 * float(covalent_radii[atomic_numbers[element]])
        form = _MOLECULAR if element == "P" else _DENSE
        cutoff_A = round(form.cutoff * bond_A, 2)
        lines = [f"species {element}", "pbc 1 1 1", f"rin {_INNERMOST * bond_A:.2f}"]
        lines += [f"rcut {cutoff_A}", "bessel_polynomial_degree 4", "inverse_polynomial_degree 8"]
        lines += ["onebody 1", f"twobody_number_radial_basis_functions {_PAIR_FUNCTIONS}"]
        for bodies, (radial, angular) in zip(_BODIES, form.sizes, strict=True):
            lines.append(f"{bodies}body_number_radial_basis_functions {radial}")
            lines.append(f"{bodies}body_angular_degree {angular}")
        inner, outer = (round(share * bond_A, 2) for share in _CORE)
        return cls(
            element=element,
            parameters="\n".join(lines) + "\n",
            cutoff_A=cutoff_A,
            core_A=(inner, outer),
            centroids=form.centroids,
        )

    def settings(self, coefficients: np.ndarray | None, sample_interval: int = 10) -> Settings:
        """For the LAMMPS engine. With no coefficients, the core alone."""
        files, number = {"basis.pod": self.parameters}, atomic_numbers[self.element]
        style, words = f"zero {self.cutoff_A}", "zero"
        if self.projection:
            files["basis.pod"] += f"number_of_environment_clusters {len(self.centroids)}\n"
            files["basis.pod"] += "number_of_principal_components 2\n"
            unfitted = np.zeros(1 + len(self.centroids) * len(self.projection))
            files["model.pod"] = self._model(unfitted)
        if coefficients is not None:
            files["model.pod"] = self._model(coefficients)
            style, words = "pod", f"pod basis.pod model.pod {self.element}"
        return Settings(
            potential=None,
            elements=[self.element],
            pair_style=f"hybrid/overlay {style} zbl {self.core_A[0]} {self.core_A[1]}",
            pair_coeff=[f"* * {words}", f"* * zbl {number} {number}"],
            files=files,
            cell="isotropic",
            sample_interval=sample_interval,
        )

    def _model(self, coefficients: np.ndarray) -> str:
        centroids = self.centroids if self.projection else ()
        parts = [np.ravel(part).tolist() for part in (coefficients, self.projection, centroids)]
        numbers = "".join(f"{value!r}\n" for part in parts for value in part)
        return f"model_coefficients: {' '.join(str(len(part)) for part in parts)}\n{numbers}"


class Design(NamedTuple):
    """Each times the coefficients gives that quantity, less the core's, in ASE's units."""

    energy: np.ndarray  # [descriptors]
    forces: np.ndarray  # [atoms, 3, descriptors]
    stress: np.ndarray  # [6, descriptors]
    core: Atoms  # with its energy, forces and stress


def force_rows(basis: Basis, atoms: Atoms) -> np.ndarray:
    with closing(_Describer(basis, atoms, "pod/global")) as describer:
        return describer.whole()[1]


def atom_rows(basis: Basis, atoms: Atoms) -> np.ndarray:
    with closing(_Describer(basis, atoms, "pod/atom")) as describer:
        return describer.by_atom()


def design(basis: Basis, atoms: Atoms) -> Design:
    with closing(_Describer(basis, atoms, "pod/global")) as describer:
        (energy, forces), core = describer.whole(), describer.frame()
    with closing(_Describer(basis, atoms, "pod/atom")) as describer:
        slopes = [describer.strained(x) - describer.strained(-x) for x in _STRAIN * np.eye(6)]
    stress = np.pad(slopes, [(0, 0), (1, 0)]) / (2 * _STRAIN * atoms.cell.volume)  # one-body first
    return Design(energy, forces, stress, core)


class _Describer(Simulation):
    def __init__(self, basis: Basis, atoms: Atoms, style: str) -> None:
        super().__init__(basis.settings(None), atoms, AT_REST, None)
        files = self._file("0-basis.pod"), self._file("1-model.pod") if basis.projection else ""
        self._run(f'compute rows all {style} "{files[0]}" "{files[1]}" {basis.element}')
        self.set_up()

    def whole(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the energy and of the forces. LAMMPS orders the latter by the atoms' ids."""
        rows = self._lammps.numpy.extract_compute("rows", 0, 2)  # global, array
        return rows[0].copy(), self._turn.T @ rows[1:].reshape(len(self._atoms), 3, -1)

    def strained(self, strain: np.ndarray) -> np.ndarray:
        """The sums over all atoms, in the first cell so strained. No turn can change them."""
        cell = self._basis @ self._atoms.cell.array @ voigt_6_to_full_3x3_strain(strain)
        self._change_box(np.linalg.cholesky(cell @ cell.T), remap=True)
        self.set_up()
        return self.by_atom().sum(axis=0)

    def by_atom(self) -> np.ndarray:
        return self._lammps.numpy.extract_compute("rows", 1, 2)[np.argsort(self._per_atom("id"))]
