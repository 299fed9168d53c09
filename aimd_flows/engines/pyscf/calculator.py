"""Periodic DFT as an ASE calculator."""

import json
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from math import isfinite
from numbers import Real
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, all_changes
from ase.dft.kpoints import BandPath
from ase.stress import full_3x3_to_voigt_6_stress
from ase.units import Bohr, Hartree, kB
from numpy.typing import ArrayLike

from aimd_flows.analysis.electronic.eigenvalues import homo_lumo_gap
from aimd_flows.engines.pyscf.attempts import converge
from aimd_flows.engines.pyscf.functionals import FUNCTIONALS
from aimd_flows.engines.pyscf.guess import History
from aimd_flows.engines.pyscf.kohn_sham import KohnSham
from aimd_flows.engines.pyscf.memory import Sizes, memory_budget_GB
from aimd_flows.engines.pyscf.mesh import Meshes
from aimd_flows.engines.pyscf.method import (
    DEFAULT_SCF_TOLERANCE,
    DISPERSION_DAMPING,
    Method,
    resolve_method,
    unchecked_defaults,
)
from aimd_flows.engines.pyscf.occupations import merged, shared_fermi_level
from aimd_flows.engines.pyscf.scf import Solution
from aimd_flows.engines.pyscf.spectrum import all_levels, levels_at
from aimd_flows.engines.pyscf.system import System
from aimd_flows.engines.pyscf.threads import single_threaded_libraries
from aimd_flows.errors import InputError, RunError
from aimd_flows.spec.kpoints import KPoints, kpoints_of, nearest_image, read_kpts

_STATE_VERSION = 1
_CLOSED_GAP_eV = 0.01
_KINDS: dict[str, tuple[Any, object]] = {
    "xc": (str, "blyp"),
    "basis": (str | Mapping | None, "gth-dzvp-molopt"),
    "cutoff_Ry": (Real | None, 100),
    "electronic_temperature_K": (Real, 1500),
    "dispersion": (str | None, "d3"),
    "scf_tolerance": (Real, 1e-5),
    "max_memory_GB": (Real | None, 4),
}


class PySCFCalculator(Calculator):
    """Spin-restricted Kohn-Sham DFT with GTH pseudopotentials, in any periodic cell.

    `energy` and `free_energy` are both the free energy of Mermin, Phys. Rev. 137, A1441 (1965),
    whose derivatives the forces and the stress are. The pseudopotentials are from Hartwigsen,
    Goedecker and Hutter, PRB 58, 3641 (1998). An SCF that cannot be converged raises `RunError`.
    Atoms with initial magnetic moments are refused.

    Args:
        xc: The functional: lda, blyp, bp86 or pbe.
        basis: A Gaussian basis set, or one for each element. None chooses by element.
        cutoff_Ry: The plane-wave cutoff of the density, in Ry. None chooses by element.
        electronic_temperature_K: Of the Fermi-Dirac occupations, in K.
        dispersion: A Grimme correction, such as d3, or None.
        scf_tolerance: How closely the SCF is converged. Smaller is closer.
        max_memory_GB: The most that it may use, in GB. None takes a share of what is free.
        kpts: None for the Γ point. Or a Monkhorst-Pack mesh such as (4, 4, 4);
            {"size": (4, 4, 4), "gamma": True}; {"spacing": "0.2 1/A"}; "baldereschi"; or
            {"points": ..., "weights": ...}, in reciprocal vectors.
    """

    implemented_properties = ["energy", "free_energy", "forces", "stress"]
    discard_results_on_any_change = True

    def __init__(
        self,
        xc: str = "blyp",
        basis: str | Mapping[str, str] | None = None,
        cutoff_Ry: float | None = None,
        electronic_temperature_K: float = 300.0,
        dispersion: str | None = None,
        scf_tolerance: float = DEFAULT_SCF_TOLERANCE,
        max_memory_GB: float | None = None,
        kpts: Any = None,
    ) -> None:
        self._identity = ""
        self._meshes: Meshes | None = None
        self._kept_meshes: Meshes | None = None
        self._kpoints: KPoints | None = None
        self._fractional: np.ndarray | None = None
        self._history = History()
        self._spectrum: list[tuple[np.ndarray, np.ndarray]] = []
        self._solution: Solution | None = None
        super().__init__(
            xc=xc,
            basis=basis,
            cutoff_Ry=cutoff_Ry,
            electronic_temperature_K=electronic_temperature_K,
            dispersion=dispersion,
            scf_tolerance=scf_tolerance,
            max_memory_GB=max_memory_GB,
            kpts=kpts,
        )

    def _get_name(self) -> str:
        return "pyscf"

    def set(self, **changes: Any) -> dict[str, Any]:
        settings = {**self.parameters, **changes}
        if self.parameters and (unknown := sorted(changes.keys() - self.parameters.keys())):
            raise InputError(f"{unknown[0]}: no such setting. Use {', '.join(self.parameters)}.")
        for name, (kind, example) in _KINDS.items():
            if not isinstance(settings[name], kind):
                raise InputError(f"{name}: {settings[name]!r} will not do. Give, say, {example!r}.")
        resolve_method([], settings["xc"], None, settings["cutoff_Ry"], settings["dispersion"])
        temperature = settings["electronic_temperature_K"]
        if not isfinite(temperature) or temperature < 0:
            raise InputError(f"electronic_temperature_K: give zero or more, not {temperature}.")
        if not 0 < settings["scf_tolerance"] < 1:
            raise InputError("scf_tolerance: give a number between 0 and 1, such as 1e-5.")
        if "kpts" in changes:
            with _naming_kpts():
                changes["kpts"] = read_kpts(changes["kpts"])
        return super().set(**changes)

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: list[str] | None = None,
        system_changes: list[str] = all_changes,
    ) -> None:
        super().calculate(atoms, properties, system_changes)
        self.results, self._solution, self._spectrum = {}, None, []
        atoms, settings = self.atoms, self.parameters
        if not len(atoms) or not atoms.pbc.all() or not atoms.cell.volume > 1e-3:
            raise InputError("atoms: give at least one atom, a cell with a volume, and pbc=True.")
        if atoms.get_initial_magnetic_moments().any():
            raise InputError(
                "atoms: they have initial magnetic moments, and this DFT is spin-restricted. Use a "
                "spin-polarised calculator (in a campaign, through the ase engine), or call "
                "atoms.set_initial_magnetic_moments(None) for the non-magnetic state."
            )
        method = resolve_method(
            atoms.symbols, settings.xc, settings.basis, settings.cutoff_Ry, settings.dispersion
        )
        if settings.cutoff_Ry is None:
            for text in unchecked_defaults(method):
                warnings.warn(text, stacklevel=2)
        system = System(atoms, method)
        system.check()
        meshes, kpoints = self._follow(method, system)
        sizes = Sizes.of(system, method.cutoff_Ry, kpoints)
        memory_GB = memory_budget_GB(sizes, settings.max_memory_GB)
        kT = kB * settings.electronic_temperature_K / Hartree
        with single_threaded_libraries():
            grid = meshes.grid(system.cell, method.cutoff_Ry)
            problem = KohnSham(system, grid, FUNCTIONALS[method.xc], kT, kpoints)
            start = self._history.extrapolate(problem)
            solution, retries = converge(
                problem, start, meshes, method.cutoff_Ry, settings.scf_tolerance, memory_GB
            )
            results = _results(solution) | {"scf_retries": retries}
            self._history.record(problem, solution.improved)
            self._fractional = system.fractional
        for name, value in _dispersion(atoms, method).items():
            results[name] += value
        if not all(np.isfinite(value).all() for value in results.values()):
            raise RunError("DFT gave a result that is not finite. Check for overlapping atoms.")
        self.results, self._solution = results | {"energy": results["free_energy"]}, solution
        if kT == 0 and 0 < self.get_gap() < _CLOSED_GAP_eV:
            warnings.warn(
                "The gap is closed and electronic_temperature_K is 0, so degenerate levels may be "
                "filled unequally, with false forces and stress. Give 300 or more.",
                stacklevel=2,
            )

    def keep_mesh_of(self, cell: np.ndarray) -> None:
        """Use the FFT mesh and k-points of this cell, in Å, for all cells within 4% strain of it.

        Their energies are then one smooth function of the strain, in whatever order they come.
        """
        self._kept_meshes = Meshes(np.array(cell) / Bohr)

    def _follow(self, method: Method, system: System) -> tuple[Meshes, KPoints]:
        """Forget what belongs to other atoms or settings, or to a cell too unlike this one."""
        sampling = self.parameters.kpts
        model = [asdict(method), self.atoms.numbers.tolist(), *([sampling] if sampling else [])]
        if (identity := json.dumps(model)) != self._identity:
            self._identity, self._meshes, self._kpoints = identity, None, None
        if self._kept_meshes is not None and self._kept_meshes.suit(system.cell):
            self._meshes = self._kept_meshes
        elif self._meshes is None or not self._meshes.suit(system.cell):
            self._meshes = Meshes(system.cell)
        kpoints = self._kpoints
        if kpoints is None or "spacing_per_A" in (sampling or {}):
            reference = Atoms(self.atoms.numbers, cell=self._meshes.reference_cell * Bohr, pbc=True)
            with _naming_kpts():
                kpoints = kpoints_of(sampling, reference)
        if self._kpoints is None or not np.array_equal(kpoints.points, self._kpoints.points):
            self._kpoints, self._history, self._fractional = kpoints, History(), None
        if self._fractional is not None:
            system.stay_near(self._fractional)
        return self._meshes, kpoints

    def _solved(self) -> Solution:
        if self._solution is None or not self.results:
            raise InputError("No eigenvalues yet. Call atoms.get_potential_energy() first.")
        return self._solution

    def get_eigenvalues(self, kpt: int = 0, spin: int = 0) -> np.ndarray:
        """All Kohn-Sham levels at one k-point, in eV. Those of all cost about one more MD step."""
        if spin:
            raise InputError("spin: this DFT is spin-restricted, so there is only spin 0.")
        return Hartree * self._all_levels()[self._known(kpt)][0]

    def get_populations(self, kpt: int = 0) -> np.ndarray:
        """Each level's Löwdin weight on each atom, as [levels, atoms]."""
        return self._all_levels()[self._known(kpt)][1].copy()

    def _known(self, kpt: int) -> int:
        count = len(self._sampled().points)
        if not -count <= kpt < count:
            raise InputError(f"kpt: give 0 to {count - 1}, a row of get_ibz_k_points(), not {kpt}.")
        return kpt

    def _all_levels(self) -> list[tuple[np.ndarray, np.ndarray]]:
        evaluation = self._solved().evaluation
        if not self._spectrum:
            with single_threaded_libraries():
                self._spectrum = all_levels(evaluation)
            self.results["eigenvalues"] = Hartree * _table([x for x, _ in self._spectrum])[None]
            self.results["populations"] = self._spectrum[0][1]
        return self._spectrum

    def get_frontier_levels(self, kpt: int = 0) -> np.ndarray:
        """The occupied levels and the first few empty ones, in eV, at no further cost."""
        return Hartree * self._solved().levels[self._known(kpt)]

    def get_gap(self) -> float:
        """The lowest empty level of any k-point minus the highest filled one, in eV."""
        levels, weights = merged(self._solved().levels, self._sampled().weights)
        return homo_lumo_gap(Hartree * levels, self.get_number_of_electrons(), weights)

    def get_bands(self, points: ArrayLike | BandPath) -> np.ndarray:
        """Levels in the converged potential at any k-points, in eV, as [points, bands].

        Args:
            points: Rows of three coordinates, in the cell's reciprocal vectors, or ASE's path.
        """
        evaluation = self._solved().evaluation
        points = np.asarray(points.kpts if isinstance(points, BandPath) else points, dtype=float)
        if points.shape[1:] != (3,) or not points.size or not np.isfinite(points).all():
            raise InputError("points: give rows of three numbers, such as [[0.5, 0, 0.5]].")
        nearest = np.array([nearest_image(point) for point in points])
        with single_threaded_libraries():
            return Hartree * _table(levels_at(evaluation, nearest))

    def get_fermi_level(self) -> float:
        self._solved()
        return self.results["fermi_level"]

    def get_number_of_electrons(self) -> int:
        return self._solved().evaluation.problem.system.electrons

    def get_number_of_spins(self) -> int:
        return 1

    def get_ibz_k_points(self) -> np.ndarray:
        """The k-points that were computed: one of each pair k and -k."""
        return np.zeros((1, 3)) if self._only_gamma() else self._sampled().points.copy()

    def get_k_point_weights(self) -> np.ndarray:
        return np.ones(1) if self._only_gamma() else self._sampled().weights.copy()

    def _only_gamma(self) -> bool:
        return self.parameters.kpts is None

    def _sampled(self) -> KPoints:
        return self._solved().evaluation.problem.kpoints

    def export_state(self) -> dict[str, np.ndarray]:
        """What another calculator needs to take the next step exactly as this one would."""
        if self._meshes is None or self._kpoints is None or self._fractional is None:
            return {}
        return {
            "kpoints": self._kpoints.points,
            "kpoint_weights": self._kpoints.weights,
            "fractional": self._fractional,
            "version": np.array(_STATE_VERSION),
            "identity": np.array(self._identity),
            "reference_cell": self._meshes.reference_cell,
            "fingerprints": np.array(self._history.fingerprints),
            "density_matrices": np.array(self._history.density_matrices),
            "orbital_count": np.array(self._history.orbital_count),
        }

    def import_state(self, state: Mapping[str, np.ndarray]) -> None:
        """Take over a mesh and a history. Those of other atoms or settings are ignored."""
        if "version" not in state or int(state["version"]) != _STATE_VERSION:
            return
        self._identity = str(state["identity"])
        self._meshes = Meshes(np.array(state["reference_cell"]))
        # A state that names no k-points is of the Γ point, where images make no difference.
        self._kpoints = KPoints(
            np.array(state.get("kpoints", np.zeros((1, 3)))),
            np.array(state.get("kpoint_weights", np.ones(1))),
        )
        self._fractional = np.array(state.get("fractional", 0.5))
        self._history.fingerprints = list(state["fingerprints"])
        self._history.density_matrices = list(state["density_matrices"])
        self._history.orbital_count = int(state["orbital_count"])


@contextmanager
def _naming_kpts() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"kpts: {error}") from None


def _table(levels: list[np.ndarray]) -> np.ndarray:
    """A k-point at which some of the basis is redundant has fewer levels than the others."""
    return np.array([own[: min(map(len, levels))] for own in levels])


def _results(solution: Solution) -> dict[str, Any]:
    evaluation, problem = solution.evaluation, solution.evaluation.problem
    gradient = evaluation.gradient()
    stress = gradient.strain / problem.grid.volume
    electrons = problem.system.electrons
    fermi = shared_fermi_level(solution.levels, problem.weights, electrons, problem.kT)
    return {
        "free_energy": Hartree * evaluation.free_energy,
        "entropy_term": Hartree * problem.kT * problem.entropy(evaluation.state),
        "forces": -Hartree / Bohr * gradient.positions,
        "stress": Hartree / Bohr**3 * full_3x3_to_voigt_6_stress(stress),
        "fermi_level": Hartree * fermi,
        "scf_iterations": solution.cycles,
        "scf_coarse_iterations": solution.coarse_iterations,
    }


def _dispersion(atoms: Atoms, method: Method) -> dict[str, Any]:
    if method.dispersion is None:
        return {}
    from dftd3.ase import DFTD3

    atoms = atoms.copy()
    atoms.calc = DFTD3(
        method=method.xc,
        damping=DISPERSION_DAMPING[method.dispersion],
        realspace_cutoff={"width2": 1.0},  # Å; the stress would miss pairs that cross a sharp edge
    )
    return {
        "free_energy": atoms.get_potential_energy(),
        "forces": atoms.get_forces(apply_constraint=False),
        "stress": atoms.get_stress(apply_constraint=False),
    }
