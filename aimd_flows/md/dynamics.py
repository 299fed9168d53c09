"""Born-Oppenheimer dynamics in NVE, NVT and isotropic NPT, on any ASE calculator.

The total momentum is held at zero, so N atoms have 3N - 3 degrees of freedom.
"""

import math
from collections.abc import Mapping

import numpy as np
from ase import Atoms, units

from aimd_flows.errors import InputError, RunError
from aimd_flows.md.forces import BalancedForces, without_net
from aimd_flows.md.integrators import Barostatted, Integrator, Thermostatted, degrees_of_freedom
from aimd_flows.structures.cells import density_g_cm3

# These set the masses, as ASE's tdamp and pdamp do. They are inverse angular frequencies, not
# periods: 20 fs tunes the thermostat to 265 cm⁻¹, among the vibrations of liquid P and C.
DEFAULT_THERMOSTAT_TIME_FS = 20.0
DEFAULT_BAROSTAT_TIME_FS = 400.0

# (heaviest mass in amu, timestep in fs): about 30 steps to the fastest bond vibration.
_TIMESTEPS = ((5.0, 0.25), (20.0, 0.5), (28.0, 1.0), (np.inf, 2.0))

STATE_FORMAT = 1


def default_timestep_fs(atoms: Atoms) -> float:
    return next(timestep for mass, timestep in _TIMESTEPS if atoms.get_masses().min() < mass)


def draw_velocities(atoms: Atoms, temperature_K: float, rng: np.random.Generator) -> None:
    """Give the atoms Maxwell-Boltzmann velocities: no net momentum, exactly this temperature."""
    _require_two_atoms(atoms)
    if not 0 <= temperature_K < math.inf:
        raise InputError(f"temperature: must be zero or more kelvin, not {temperature_K}.")
    masses = atoms.get_masses()
    momenta = without_net(rng.normal(size=(len(atoms), 3)) * np.sqrt(masses)[:, None], masses)
    wanted = degrees_of_freedom(atoms) * units.kB * temperature_K
    atoms.set_momenta(momenta * np.sqrt(wanted / np.sum(momenta**2 / masses[:, None])))


class Dynamics:
    """Advances `atoms` in place, with one call of their calculator a step and no wrapping.

    Any net momentum is removed. "nve" ignores the temperature, and only "npt" uses the pressure.
    The atoms (positions, momenta, cell) and `export_state()` are together the whole state.
    """

    def __init__(
        self,
        atoms: Atoms,
        ensemble: str,
        timestep_fs: float,
        temperature_K: float,
        pressure_GPa: float | None = None,
        thermostat_time_fs: float = DEFAULT_THERMOSTAT_TIME_FS,
        barostat_time_fs: float = DEFAULT_BAROSTAT_TIME_FS,
    ) -> None:
        _check_atoms(atoms)
        if ensemble not in ("nve", "nvt", "npt"):
            raise InputError(f"ensemble: {ensemble!r} is not known; use nve, nvt or npt.")
        _require_positive("timestep", timestep_fs, "fs")
        self.atoms = atoms
        self._forces = BalancedForces(atoms)
        self._moving = atoms.copy()
        self._moving.calc = self._forces
        # What the masses of the thermostat and the barostat depend on.
        self._settings: dict[str, np.ndarray] = {}
        self._integrator = Integrator(self._moving, timestep_fs)
        if ensemble != "nve":
            _require_positive("temperature", temperature_K, "K")
            _require_slower("thermostat_time", thermostat_time_fs, timestep_fs)
            heat = (self._moving, timestep_fs, temperature_K, thermostat_time_fs)
            self._settings["thermostat"] = np.array([len(atoms), temperature_K, thermostat_time_fs])
            self._integrator = Thermostatted(*heat)
        if ensemble == "npt":
            if pressure_GPa is None or not math.isfinite(pressure_GPa):
                raise InputError("pressure: npt needs a pressure in GPa. Give one, or use nvt.")
            _require_slower("barostat_time", barostat_time_fs, timestep_fs)
            self._settings["barostat"] = np.array([len(atoms), temperature_K, barostat_time_fs])
            self._integrator = Barostatted(*heat, pressure_GPa, barostat_time_fs)
        _stop_drift(atoms)

    def step(self) -> None:
        """Advance by one timestep. A step that fails or is interrupted changes nothing."""
        before = self._integrator.variables()
        positions, momenta = self.atoms.get_positions(), self.atoms.get_momenta()
        cell = self.atoms.cell.array.copy()
        _place(self._moving, positions, momenta, cell)
        try:
            moved = self._moving
            with np.errstate(all="ignore"):  # overflow is reported once, as an error
                self._integrator.step()
                energy = moved.get_kinetic_energy() + self._integrator.reservoir_energy_eV()
            if not math.isfinite(energy):
                raise RunError(
                    "The dynamics blew up: its energy is not finite. Try a shorter timestep."
                )
            _place(self.atoms, moved.positions, moved.get_momenta(), moved.cell.array)
            _stop_drift(self.atoms)
        except BaseException:
            _place(self.atoms, positions, momenta, cell)
            self._integrator.restore(before)
            raise

    def observe(self) -> dict[str, float]:
        """The thermodynamic state now. After a step this costs no evaluation.

        The kinetic pressure is NkT/V, which counts the centre of mass although it is held still.
        """
        atoms = self.atoms
        _place(self._moving, atoms.positions, atoms.get_momenta(), atoms.cell.array)
        energy, _, stress = self._forces.evaluate(self._moving)
        kinetic, volume = float(atoms.get_kinetic_energy()), float(atoms.cell.volume)
        kT = 2 * kinetic / degrees_of_freedom(atoms)
        return {
            "temperature_K": kT / units.kB,
            "pressure_GPa": float(len(atoms) * kT / volume - stress[:3].mean()) / units.GPa,
            "volume_A3": volume,
            "density_g_cm3": density_g_cm3(atoms),
            "potential_energy_eV": energy,
            "kinetic_energy_eV": kinetic,
            "conserved_energy_eV": energy + kinetic + self._integrator.reservoir_energy_eV(),
        }

    def export_state(self) -> dict[str, np.ndarray]:
        """Copies of the thermostat and barostat variables, in ASE's units, fit for `np.savez`."""
        settings = {f"{part}_settings": value.copy() for part, value in self._settings.items()}
        return (
            {"format_version": np.array([STATE_FORMAT])} | settings | self._integrator.variables()
        )

    def import_state(self, state: Mapping[str, np.ndarray]) -> None:
        """Continue from an exported state, of this run or of a parent at another state point.

        The thermostat and the barostat each carry on if the state has one with the same number
        of atoms, temperature and time constant, whatever the pressure. Otherwise their momenta
        would belong to other masses, and they start at rest, as they do from an empty state.
        """
        if len(state) and np.ravel(state.get("format_version", [])).tolist() != [STATE_FORMAT]:
            raise RunError(
                f"The checkpoint's thermostat and barostat are not in format {STATE_FORMAT}. "
                "Continue with the version of aimd-flows that wrote it."
            )
        variables = {name: np.zeros_like(now) for name, now in self._integrator.variables().items()}
        for name, at_rest in variables.items():
            part = name.partition("_")[0]
            if np.array_equal(state.get(f"{part}_settings", []), self._settings[part]):
                saved = np.asarray(state.get(name, []), dtype=float)
                if saved.shape != at_rest.shape or not np.isfinite(saved).all():
                    raise RunError(f"The checkpoint is damaged: {name} is missing or unusable.")
                variables[name] = saved
        self._integrator.restore(variables)


def _place(atoms: Atoms, positions: np.ndarray, momenta: np.ndarray, cell: np.ndarray) -> None:
    atoms.positions = positions
    atoms.set_momenta(momenta)
    atoms.cell.array[:] = cell


def _stop_drift(atoms: Atoms) -> None:
    """Remove net momentum, even rounding errors, which a thermostat that heats would amplify."""
    momenta = atoms.get_momenta()
    # Leaving the smallest errors alone makes a restart repeat the unbroken run bit for bit.
    if np.abs(momenta.sum(axis=0)).max() > 1e-13 * np.abs(momenta).sum():
        atoms.set_momenta(without_net(momenta, atoms.get_masses()))


def _check_atoms(atoms: Atoms) -> None:
    _require_two_atoms(atoms)
    if atoms.calc is None:
        raise InputError("calculator: the atoms have none. Set atoms.calc first.")
    if atoms.constraints:
        raise InputError("structure: the dynamics moves every atom. Remove the constraints.")
    if not atoms.cell.volume > 0:
        raise InputError("structure: the dynamics needs a cell with three independent vectors.")


def _require_two_atoms(atoms: Atoms) -> None:
    if len(atoms) < 2:
        raise InputError("structure: dynamics needs at least 2 atoms. Repeat the cell.")


def _require_positive(field: str, value: float, unit: str) -> None:
    if not 0 < value < math.inf:
        raise InputError(f"{field}: must be more than 0 {unit}, not {value}.")


def _require_slower(field: str, time_fs: float, timestep_fs: float) -> None:
    if not timestep_fs <= time_fs < math.inf:
        raise InputError(
            f"{field}: {time_fs:g} fs is too fast to follow in steps of {timestep_fs:g} fs. "
            "Make it ten timesteps or more."
        )
