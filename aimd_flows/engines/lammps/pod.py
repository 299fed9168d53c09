"""Proper orthogonal descriptors, in which a potential is linear, over a repulsive ZBL core.

See Nguyen and Rohskopf, J. Comput. Phys. 480, 112030 (2023), and Nguyen, PRB 107, 144103 (2023).
"""

from contextlib import closing
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, covalent_radii
from ase.stress import voigt_6_to_full_3x3_strain

from aimd_flows.engines.lammps.settings import Settings
from aimd_flows.engines.lammps.simulation import AT_REST, Simulation
from aimd_flows.spec.campaign import Record

# In bond lengths: where the descriptors end, and where the core fades out.
_INNERMOST, _CUTOFF, _CORE = 0.4, 2.25, (0.5, 1.0)
# Radial functions and angular degree, by the number of bodies.
_SIZES = {"three": (8, 6), "four": (7, 4), "five": (6, 4), "six": (5, 4), "seven": (4, 4)}
_PAIR_FUNCTIONS = 12
_STRAIN = 1e-5


class Basis(Record):
    element: str
    parameters: str  # the text of LAMMPS's file
    cutoff_A: float
    core_A: tuple[float, float]

    @property
    def bond_A(self) -> float:
        return self.core_A[1] / _CORE[1]

    @classmethod
    def of(cls, element: str) -> "Basis":
        bond_A = 2 * float(covalent_radii[atomic_numbers[element]])
        cutoff_A = round(_CUTOFF * bond_A, 2)
        lines = [f"species {element}", "pbc 1 1 1", f"rin {_INNERMOST * bond_A:.2f}"]
        lines += [f"rcut {cutoff_A}", "bessel_polynomial_degree 4", "inverse_polynomial_degree 8"]
        lines += ["onebody 1", f"twobody_number_radial_basis_functions {_PAIR_FUNCTIONS}"]
        for bodies, (radial, angular) in _SIZES.items():
            lines.append(f"{bodies}body_number_radial_basis_functions {radial}")
            lines.append(f"{bodies}body_angular_degree {angular}")
        inner, outer = (round(share * bond_A, 2) for share in _CORE)
        text = "\n".join(lines) + "\n"
        return cls(element=element, parameters=text, cutoff_A=cutoff_A, core_A=(inner, outer))

    def settings(self, coefficients: np.ndarray | None, sample_interval: int = 10) -> Settings:
        """For the LAMMPS engine. With no coefficients, the core alone."""
        files, number = {"basis.pod": self.parameters}, atomic_numbers[self.element]
        style, words = f"zero {self.cutoff_A}", "zero"
        if coefficients is not None:
            numbers = "".join(f"{value!r}\n" for value in coefficients.tolist())
            files["model.pod"] = f"model_coefficients: {len(coefficients)} 0 0\n{numbers}"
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


class Design(NamedTuple):
    """Each times the coefficients gives that quantity, less the core's, in ASE's units."""

    energy: np.ndarray  # [descriptors]
    forces: np.ndarray  # [atoms, 3, descriptors]
    stress: np.ndarray  # [6, descriptors]
    core: Atoms  # with its energy, forces and stress


def force_rows(basis: Basis, atoms: Atoms) -> np.ndarray:
    with closing(_Describer(basis, atoms, "pod/global")) as describer:
        return describer.whole()[1]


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
        self._run(f'compute rows all {style} "{self._file("0-basis.pod")}" "" {basis.element}')
        self.set_up()

    def whole(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the energy and of the forces. LAMMPS orders the latter by the atoms' ids."""
        rows = self._lammps.numpy.extract_compute("rows", 0, 2)  # global, array
        return rows[0].copy(), self._turn.T @ rows[1:].reshape(len(self._atoms), 3, -1)

    def strained(self, strain: np.ndarray) -> np.ndarray:
        """The sums over all atoms, in the first cell so strained. No turn can change them."""
        cell = self._atoms.cell.array @ voigt_6_to_full_3x3_strain(strain)
        (x, _, _), (xy, y, _), (xz, yz, z) = np.linalg.cholesky(cell @ cell.T).tolist()
        sides = f"x final 0 {x} y final 0 {y} z final 0 {z}"
        self._run(f"change_box all {sides} xy final {xy} xz final {xz} yz final {yz} remap")
        self.set_up()
        return self._lammps.numpy.extract_compute("rows", 1, 2)[: len(self._atoms)].sum(axis=0)
