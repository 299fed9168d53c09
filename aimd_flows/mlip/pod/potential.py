"""A linear potential as the sums of its least-squares problem, to which labels can be added.

With rows a and targets y, each over its expected error, the normal matrix is Σ aaᵀ and the
coefficients solve (Σ aaᵀ) c = Σ ay. A new row's leverage, aᵀ (Σ aaᵀ)⁻¹ a, is the variance of
its prediction in units of that error: over 1, it lies outside what the labels have fixed.
"""

import io
import json
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self
from zipfile import BadZipFile

import numpy as np
from ase import Atoms, units
from scipy.linalg import cho_solve, cholesky, solve_triangular

from aimd_flows.engines.lammps.pod import Basis, Design
from aimd_flows.engines.lammps.simulation import evaluated
from aimd_flows.errors import InputError
from aimd_flows.mlip.labels import Differences, differences, free_energy
from aimd_flows.mlip.pod.dissociation import BEFORE, STAGES
from aimd_flows.mlip.pod.environments import with_environments
from aimd_flows.store.home import SCHEMA_VERSION, readable

# The errors that are expected of 64 P atoms. A smaller cell's are larger, at Γ alone.
_FULL_SIZE, _BOND_A = 64, 2.14
_ENERGY_eV_PER_ATOM, _FORCE_eV_A, _STRESS_GPa = 0.002, 0.15, 0.075
_STRONG_FORCE_eV_A2 = 2.5 * _BOND_A**3  # beyond this, an atom's error grows with its force
_RIDGE = 1e-8  # of each descriptor's own diagonal element
_FEWEST_BREAKS = 20  # with fewer, their mean error is mostly chance
_VOLUME_REACH = 1.15  # forces say little of how far a volume is from those that were labelled


@dataclass(frozen=True)
class Potential:
    basis: Basis
    teacher: dict[str, Any] | None  # the DFT engine's settings, if they are known
    electronic_temperature_K: float | None
    labels: tuple[str, ...] = ()  # the names of those that it has learned
    normal_matrix: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    right_hand_side: np.ndarray = field(default_factory=lambda: np.zeros(0))
    zero_eV: float = 0.0  # of an atom, taken out so that rounding does not swamp the rest
    volumes_A3: tuple[float, float] = (np.inf, 0.0)  # the least and the most, of an atom
    # By the stage of a break: how many labels show it, their total energy, and their total row.
    breaks: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def elements(self) -> list[str]:
        return [self.basis.element]

    @classmethod
    def untrained(cls, element: str, teacher: dict[str, Any] | None, kelvin: float | None) -> Self:
        return cls(with_environments(Basis.of(element)), teacher, kelvin)

    def with_label(
        self, name: str, label: Atoms, rows: Design, with_energy: bool = True
    ) -> Potential:
        count, stage = len(label), str(label.info.get("stage"))
        expected, breaks = self._expected(count, molecular=stage in STAGES), dict(self.breaks)
        zero_eV = self.zero_eV if self.labels else free_energy(label) / count
        forces, core = label.get_forces(), rows.core
        sizes = np.linalg.norm(forces, axis=1, keepdims=True) * self.basis.bond_A**3
        errors = expected.force_difference_eV_per_A * np.hypot(1, sizes / _STRONG_FORCE_eV_A2)
        parts = [(rows.forces / errors[..., None], (forces - core.get_forces()) / errors)]
        if with_energy:
            error = expected.energy_difference_eV_per_atom * count
            energy = free_energy(label) - core.get_potential_energy() - zero_eV * count
            parts.append((rows.energy / error, np.array(energy / error)))
            if stage in STAGES:
                breaks[stage] = np.r_[1, energy, rows.energy] + breaks.get(stage, 0)
        if "stress" in label.calc.results:
            error = expected.pressure_difference_GPa * units.GPa
            parts.append((rows.stress / error, (label.get_stress() - core.get_stress()) / error))
        a = np.vstack([part.reshape(-1, len(rows.energy)) for part, _ in parts])
        y = np.concatenate([target.ravel() for _, target in parts])
        volume = float(label.cell.volume) / count
        return replace(
            self,
            labels=(*self.labels, name),
            normal_matrix=a.T @ a + (self.normal_matrix if self.labels else 0),
            right_hand_side=a.T @ y + (self.right_hand_side if self.labels else 0),
            zero_eV=zero_eV,
            breaks=breaks,
            volumes_A3=(min(self.volumes_A3[0], volume), max(self.volumes_A3[1], volume)),
        )

    def _expected(self, atoms: int, molecular: bool = False) -> Differences:
        """A covalent bond's energy goes as the inverse square of its length."""
        short, small = _BOND_A / self.basis.bond_A, max(1.0, _FULL_SIZE / atoms)
        # Separate molecules hardly feel their images.
        of_force, of_cell = (1.0, small) if molecular else (small ** (2 / 3), small**2)
        return Differences(
            _FORCE_eV_A * short**3 * of_force,
            _STRESS_GPa * short**5 * of_cell,
            _ENERGY_eV_PER_ATOM * short**2 * of_cell,
        )

    @cached_property
    def _factor(self) -> tuple[np.ndarray, np.ndarray]:
        """The descriptors' scales, and the Cholesky factor of the normal matrix in those."""
        scales = np.sqrt(np.maximum(self.normal_matrix.diagonal(), 1e-300))
        scaled = self.normal_matrix / np.outer(scales, scales) + _RIDGE * np.eye(len(scales))
        return scales, cholesky(scaled, lower=True)

    @cached_property
    def coefficients(self) -> np.ndarray:
        scales, factor = self._factor
        found = cho_solve((factor, True), self.right_hand_side / scales) / scales
        if len(barriers := self._barrier_heights()):
            # Least squares flattens a barrier, and a rate follows that exponentially.
            energies, rows = barriers[:, 0], barriers[:, 1:]
            ways = cho_solve((factor, True), (rows / scales).T) / scales[:, None]
            found += ways @ np.linalg.solve(rows @ ways, energies - rows @ found)
        found[0] += self.zero_eV
        return found

    def _barrier_heights(self) -> np.ndarray:
        """The energy and row of each later stage of a break, less those from before it."""
        means = {k: x[1:] / x[0] for k, x in self.breaks.items() if x[0] >= _FEWEST_BREAKS}
        before = means.pop(BEFORE, None)
        return np.array([] if before is None else [mean - before for mean in means.values()])

    def grades(self, force_rows: np.ndarray) -> np.ndarray:
        """For each atom, the root of its force's mean leverage."""
        scales, factor = self._factor
        error = self._expected(len(force_rows)).force_difference_eV_per_A
        rows = force_rows.reshape(-1, len(scales)) / (scales * error)
        leverages = (solve_triangular(factor, rows.T, lower=True, check_finite=False) ** 2).sum(0)
        return np.sqrt(leverages.reshape(-1, 3).mean(axis=1))

    def reaches(self, atoms: Atoms) -> bool:
        least, most = self.volumes_A3
        return bool(least / _VOLUME_REACH < atoms.cell.volume / len(atoms) < most * _VOLUME_REACH)

    def differences(self, label: Atoms) -> Differences:
        return differences(evaluated(self.basis.settings(self.coefficients), label), label)

    def packed(self) -> bytes:
        header = {"schema": SCHEMA_VERSION, "basis": self.basis.model_dump()}
        header |= {name: getattr(self, name) for name in _DESCRIBED}
        header["breaks"] = {stage: sums.tolist() for stage, sums in self.breaks.items()}
        half = self.normal_matrix[np.tril_indices(len(self.right_hand_side))]
        np.savez(
            file := io.BytesIO(), header=json.dumps(header), half=half, moment=self.right_hand_side
        )
        return file.getvalue()

    @classmethod
    def unpacked(cls, content: bytes, source: str) -> Potential:
        try:
            with np.load(io.BytesIO(content), allow_pickle=False) as saved:
                header, right_hand_side = (
                    readable(json.loads(str(saved["header"])), source),
                    saved["moment"],
                )
                normal_matrix = np.zeros((len(right_hand_side),) * 2)
                normal_matrix[np.tril_indices(len(right_hand_side))] = saved["half"]
            if not np.isfinite(normal_matrix @ right_hand_side).all():
                raise ValueError
            normal_matrix += np.tril(normal_matrix, -1).T
            told = {name: header[name] for name in _DESCRIBED}
            told |= {name: tuple(told[name]) for name in ("labels", "volumes_A3")}
            told["breaks"] = {k: np.array(x, float) for k, x in header.get("breaks", {}).items()}
            return cls(
                Basis(**header["basis"]),
                normal_matrix=normal_matrix,
                right_hand_side=right_hand_side,
                **told,
            )
        except InputError:
            raise
        except ValueError, KeyError, TypeError, EOFError, OSError, BadZipFile:
            raise InputError(f"{source} is no potential from `aimd-flows fit`.") from None


_DESCRIBED = ("teacher", "electronic_temperature_K", "labels", "zero_eV", "volumes_A3")
