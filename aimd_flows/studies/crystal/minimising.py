"""The jobs of a relaxation: go downhill in enthalpy, and then test that the end is a minimum.

Each commits every evaluation as an item. After a kill, or with a greater length, the optimiser
runs again from its start and is given those results, so it takes the same path at no cost.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.calculators.calculator import BaseCalculator, Calculator, all_changes
from ase.stress import full_3x3_to_voigt_6_stress, voigt_6_to_full_3x3_stress

from aimd_flows.errors import RunError
from aimd_flows.studies.crystal.symmetry import (
    EXACT_A,
    Crystal,
    Operations,
    Supercell,
    reduce_crystal,
    without_symmetry,
)
from aimd_flows.studies.running_job import RunningJob

Results = dict[str, Any]  # energy, free_energy, forces and stress, in ASE's units
Evaluate = Callable[[Atoms], Results]

# The optimiser's first guess of every curvature, in eV/Å², and its longest step.
_STIFFNESS, _LONGEST_STEP_A = 20.0, 0.1
_MOST_ATOMS_FOR_BFGS = 100  # it diagonalises a Hessian at every step
_MOST_VOLUME_FACTOR = 5.0
# To leave a symmetric start: the spread of the random displacements and strains.
_RATTLE_A, _RATTLE_STRAIN = 0.02, 0.005
_LANCZOS_STEPS = 30
_PROBE_A = 0.01  # the length of a trial displacement of all atoms and the cell together
_VOLUME_STRAIN = 0.01
# A job's own generator goes on from its last commit, whereas these runs begin again.
_SEED = 0


class _OutOfItems(Exception):
    """The job has as many evaluations as its length allows."""


def evaluator(job: RunningJob, atoms: Atoms, other: BaseCalculator | None = None) -> Evaluate:
    """The job's engine or an `other` as a function, for structures of these elements."""
    calculator = other or job.calculator(atoms)

    def evaluate(structure: Atoms) -> Results:
        job.stop_if_asked()
        structure = structure.copy()
        structure.calc = calculator
        # The stress comes first, since some calculators would run again for it.
        results = {"stress": structure.get_stress(), "forces": structure.get_forces()}
        results["energy"] = float(structure.get_potential_energy())
        results["free_energy"] = float(calculator.results.get("free_energy", results["energy"]))
        if not all(np.isfinite(value).all() for value in results.values()):
            raise RunError("The engine gave a result that is not finite. Check the structure.")
        return results

    return evaluate


def _committing(job: RunningJob, evaluate: Evaluate) -> Evaluate:
    earlier = list(job.items)

    def recorded(atoms: Atoms) -> Results:
        geometry = np.vstack([atoms.cell.array, atoms.positions])
        # It is the next one, unless another machine's rounding has led elsewhere.
        for place, item in enumerate(earlier):
            if np.abs(item["geometry"] - geometry).max() < 1e-8:
                del earlier[: place + 1]
                return item
        if len(job.items) >= job.length:
            raise _OutOfItems
        job.commit(evaluate(atoms) | {"geometry": geometry})
        return job.items[-1]

    return recorded


class SymmetricCalculator(Calculator):
    """Results for a primitive cell, with whatever breaks its symmetry averaged away.

    With a `supercell`, the engine is given that, so that its answer is the one for that cell.
    """

    implemented_properties = ["energy", "free_energy", "forces", "stress"]

    def __init__(
        self, evaluate: Evaluate, operations: Operations, supercell: Supercell | None
    ) -> None:
        super().__init__()
        self._evaluate, self._operations, self._supercell = evaluate, operations, supercell

    def calculate(
        self, atoms: Atoms | None = None, properties: Any = None, system_changes: Any = all_changes
    ) -> None:
        super().calculate(atoms, properties, system_changes)
        supercell = self._supercell or Supercell.of_itself(self.atoms)
        found = self._evaluate(supercell.expanded(self.atoms))
        copies = len(supercell.sites) / len(self.atoms)
        forces = self._operations.mean_vectors(supercell.mean_by_site(found["forces"]))
        stress = self._operations.mean_tensor(voigt_6_to_full_3x3_stress(found["stress"]))
        self.results = {
            "energy": found["energy"] / copies,
            "free_energy": found["free_energy"] / copies,
            "forces": forces - forces.mean(axis=0),  # a net force is a grid's error
            "stress": full_3x3_to_voigt_6_stress(stress),
        }


def descent(system: Any) -> Iterator[Any]:
    """Steps of a quasi-Newton optimiser, without end. The first leaves `system` where it is."""
    from ase.optimize import BFGS, LBFGS  # slow to import

    kind = BFGS if len(system) <= _MOST_ATOMS_FOR_BFGS else LBFGS
    optimiser = kind(system, logfile=None, alpha=_STIFFNESS, maxstep=_LONGEST_STEP_A)
    # SciPy remarks on errors of 1e-13 in the logarithm that ASE's cell filter takes.
    warnings.filterwarnings("ignore", "logm result may be inaccurate", RuntimeWarning)
    return optimiser.irun(fmax=0.0)


def largest_force_eV_per_A(atoms: Atoms) -> float:
    return float(np.linalg.norm(atoms.get_forces(), axis=1).max())


def strained(atoms: Atoms, strain: np.ndarray) -> Atoms:
    copy = atoms.copy()
    copy.set_cell(atoms.cell.array @ (np.eye(3) + strain), scale_atoms=True)
    return copy


def _strain_length_A(atoms: Atoms) -> float:
    """A strain times this is about as stiff as one atom's displacement, in a cell of any size."""
    return float(np.sqrt(len(atoms)) * np.cbrt(atoms.cell.volume / len(atoms)))


def minimise(
    job: RunningJob,
    atoms: Atoms,
    pressure_GPa: float,
    force_tolerance_eV_per_A: float,
    stress_tolerance_GPa: float,
    symmetry_tolerance_A: float | None,
    primitive: bool,
) -> dict[str, Any]:
    """Relax the atoms and the cell, in at most the job's length of evaluations.

    With no `symmetry_tolerance_A` the start is rattled, and no symmetry is kept.
    """
    from ase.filters import FrechetCellFilter  # slow to import

    crystal = _starting_crystal(atoms, symmetry_tolerance_A, np.random.default_rng(_SEED))
    cell, pressure = crystal.primitive, pressure_GPa * units.GPa
    evaluate = _committing(job, evaluator(job, cell if primitive else atoms))
    supercell = None if primitive else crystal.supercell
    cell.calc = SymmetricCalculator(evaluate, crystal.operations, supercell)
    system = FrechetCellFilter(
        cell, scalar_pressure=pressure, exp_cell_factor=_strain_length_A(cell)
    )
    first_volume = cell.cell.volume
    path: dict[str, list[float]] = {"enthalpy_eV": [], "force_eV_per_A": [], "stress_GPa": []}
    try:
        for _ in descent(system):
            enthalpy = cell.calc.results["free_energy"] + pressure * cell.cell.volume
            excess = cell.get_stress(voigt=False) + pressure * np.eye(3)
            force, stress = largest_force_eV_per_A(cell), np.abs(excess).max() / units.GPa
            for name, value in zip(path, (enthalpy / len(cell), force, stress), strict=True):
                path[name].append(float(value))
            if force <= force_tolerance_eV_per_A and stress <= stress_tolerance_GPa:
                break
            if not 1 / _MOST_VOLUME_FACTOR < cell.cell.volume / first_volume < _MOST_VOLUME_FACTOR:
                return {"outcome": "diverged", "growing": bool(cell.cell.volume > first_volume)}
    except _OutOfItems:
        return {"outcome": "unfinished", "path": path}
    relaxed = crystal.supercell.expanded(cell)
    relaxed.set_array("momenta", None)
    return {
        "outcome": "converged",
        "path": path,
        "atoms": relaxed,
        "engine_atoms": len(cell if primitive else atoms),
        "energy_eV_per_atom": cell.calc.results["energy"] / len(cell),
        "free_energy_eV_per_atom": cell.calc.results["free_energy"] / len(cell),
    }


def _starting_crystal(atoms: Atoms, tolerance_A: float | None, rng: np.random.Generator) -> Crystal:
    if tolerance_A is not None:
        return reduce_crystal(atoms, tolerance_A)
    strain = rng.normal(0, _RATTLE_STRAIN, (3, 3))
    rattled = strained(atoms, (strain + strain.T) / 2)
    rattled.positions += rng.normal(0, _RATTLE_A, (len(atoms), 3))
    return without_symmetry(rattled)


def examination_length(count: int, stability: bool) -> int:
    """The evaluations that `examine` makes in a cell of so many atoms."""
    return 3 + (min(3 * count + 3, _LANCZOS_STEPS) + 2 if stability else 0)


def examine(
    job: RunningJob, atoms: Atoms, pressure_GPa: float, primitive: bool, stability: bool
) -> dict[str, Any]:
    """Two tests of relaxed atoms: that energy and stress agree, and that they are on no saddle."""
    cell = reduce_crystal(atoms, EXACT_A).primitive if primitive else atoms
    evaluate = _committing(job, evaluator(job, cell))
    centre = evaluate(cell)
    found = _volume_test(evaluate, cell, centre, pressure_GPa)
    if stability:
        found |= _softest_mode(
            evaluate, cell, centre, pressure_GPa * units.GPa, np.random.default_rng(_SEED)
        )
    return found


def _volume_test(
    evaluate: Evaluate, atoms: Atoms, centre: Results, pressure_GPa: float
) -> dict[str, Any]:
    """By how much -dE/dV exceeds the target. With plane waves this is the Pulay stress."""
    small, large = (
        evaluate(strained(atoms, (np.cbrt(1 + sign * _VOLUME_STRAIN) - 1) * np.eye(3)))
        for sign in (-1, 1)
    )
    high, middle, low = (-results["stress"][:3].mean() for results in (small, centre, large))
    slope = (small["free_energy"] - large["free_energy"]) / (2 * _VOLUME_STRAIN * atoms.cell.volume)
    slope -= (high - 2 * middle + low) / 6  # the central difference's own error
    return {
        "pressure_mismatch_GPa": float(slope / units.GPa - pressure_GPa),
        "clamped_modulus_GPa": float((high - low) / (2 * _VOLUME_STRAIN) / units.GPa),
    }


def _softest_mode(
    evaluate: Evaluate, atoms: Atoms, centre: Results, pressure: float, rng: np.random.Generator
) -> dict[str, Any]:
    """The least curvature of the enthalpy that Lanczos's method finds, in eV/Å².

    A vector has a row for each atom's displacement, and three for the strain times a length. No
    symmetry is imposed. A negative curvature proves a saddle, but in a cell with more freedoms
    than steps a weak one may be missed.
    """
    length_A = _strain_length_A(atoms)

    def gradient(results: Results) -> np.ndarray:
        excess = voigt_6_to_full_3x3_stress(results["stress"]) + pressure * np.eye(3)
        return _without_rigid_motion(
            np.vstack([-results["forces"], excess * atoms.cell.volume / length_A])
        )

    def gradient_at(move: np.ndarray) -> np.ndarray:
        moved = strained(atoms, move[-3:] / length_A)
        moved.positions += move[:-3]
        return gradient(evaluate(moved))

    basis: list[np.ndarray] = []
    responses: list[np.ndarray] = []
    trial = np.zeros((len(atoms) + 3, 3))
    for _ in range(min(3 * len(atoms) + 3, _LANCZOS_STEPS)):
        # A little of a random vector lets it go on where symmetry has closed the Krylov space.
        trial = trial + 1e-3 * _without_rigid_motion(rng.normal(size=trial.shape))
        for vector in basis + basis:  # twice, against rounding
            trial = trial - np.vdot(vector, trial) * vector
        basis.append(trial / np.linalg.norm(trial))
        trial = (gradient_at(_PROBE_A * basis[-1]) - gradient(centre)) / _PROBE_A
        responses.append(trial)
    hessian = np.einsum("iax,jax->ij", basis, responses)
    mode = np.tensordot(np.linalg.eigh(hessian + hessian.T)[1][:, 0], basis, axes=1)
    # A central difference, which has none of the anharmonic error of those above.
    response = (gradient_at(_PROBE_A * mode) - gradient_at(-_PROBE_A * mode)) / (2 * _PROBE_A)
    return {
        "curvature_eV_per_A2": float(np.vdot(mode, response)),
        "strain_share": float(np.vdot(mode[-3:], mode[-3:])),
    }


def _without_rigid_motion(vector: np.ndarray) -> np.ndarray:
    moves, strain = vector[:-3], vector[-3:]
    return np.vstack([moves - moves.mean(axis=0), (strain + strain.T) / 2])
