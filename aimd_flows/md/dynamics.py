"""Molecular dynamics in NVE, NVT and NPT, on any ASE calculator.

The total momentum is held at zero, so N atoms have 3N - 3 degrees of freedom.
"""

import math
from collections.abc import Mapping
from typing import Self

import numpy as np
from ase import Atoms, units

from aimd_flows.errors import InputError, RunError
from aimd_flows.md.barostats import BAROSTATS, Barostat
from aimd_flows.md.forces import BalancedForces, Terms, without_net
from aimd_flows.md.thermostats import (
    CSVR,
    Langevin,
    NoseHoover,
    Thermostat,
    Variables,
    degrees_of_freedom,
    twice_kinetic_eV,
)
from aimd_flows.spec.rungs import Conditions
from aimd_flows.structures.cells import G_CM3_PER_AMU_A3

# These set the masses, as ASE's tdamp and pdamp do. They are inverse angular frequencies, not
# periods: 20 fs tunes the thermostat to 265 cm⁻¹, among the vibrations of liquid P and C.
DEFAULT_THERMOSTAT_TIME_FS = 20.0
DEFAULT_BAROSTAT_TIME_FS = 400.0

# (heaviest mass in amu, timestep in fs): about 30 steps to the fastest bond vibration.
_TIMESTEPS = ((5.0, 0.25), (20.0, 0.5), (28.0, 1.0), (np.inf, 2.0))

STATE_FORMAT = 1
_THERMOSTATS = ["nose-hoover", "csvr", "langevin"]  # checkpoints store the index
_BLOWN_UP = "The dynamics blew up: its energy is not finite. Try a shorter timestep."


def default_timestep_fs(atoms: Atoms) -> float:
    return next(timestep for mass, timestep in _TIMESTEPS if atoms.get_masses().min() < mass)


def draw_velocities(atoms: Atoms, temperature_K: float, rng: np.random.Generator) -> None:
    """Give the atoms Maxwell-Boltzmann velocities: no net momentum, exactly this temperature."""
    _require_two_atoms(atoms)
    if not 0 <= temperature_K < math.inf:
        raise InputError(f"temperature: must be zero or more kelvin, not {temperature_K}.")
    masses = atoms.get_masses()
    momenta = without_net(rng.normal(size=(len(atoms), 3)) * np.sqrt(masses)[:, None], masses)
    wanted = degrees_of_freedom(len(atoms)) * units.kB * temperature_K
    atoms.set_momenta(momenta * np.sqrt(wanted / np.sum(momenta**2 / masses[:, None])))


class Dynamics:
    """Advances `atoms` in place, with one call of their calculator a step and no wrapping.

    The atoms (positions, momenta, cell) and `export_state()` are together the whole state.

    Args:
        atoms: With a calculator and a cell. Any net momentum is removed.
        ensemble: "nve", "nvt" or "npt". Only the last needs a calculator that gives stress.
        timestep_fs: Of the velocity Verlet integrator.
        temperature_K: The thermostat's. NVE ignores it.
        pressure_GPa: The barostat's, which is hydrostatic.
        thermostat_time_fs: The time constant, as `md.thermostats` defines it for each.
        barostat_time_fs: It sets the mass of each strain, (N + 1) kT τ².
        thermostat: "nose-hoover", "csvr" or "langevin".
        cell: What NPT varies: "isotropic", "anisotropic" (three lengths) or "flexible".
        seed: Of a stochastic thermostat's noise.
        terms: Any change to the calculator's energy, forces and stress.
        observe_pressure: False spares the calculator the stress at fixed volume.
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
        *,
        thermostat: str = "nose-hoover",
        cell: str = "isotropic",
        seed: int = 0,
        terms: Terms | None = None,
        observe_pressure: bool = True,
    ) -> None:
        check_atoms(atoms)
        if atoms.calc is None:
            raise InputError("calculator: the atoms have none. Set atoms.calc first.")
        _require_among("ensemble", ensemble, ["nve", "nvt", "npt"])
        _require_among("thermostat", thermostat, _THERMOSTATS)
        _require_among("cell", cell, list(BAROSTATS))
        _require_positive("timestep", timestep_fs, "fs")
        self.atoms, self._masses = atoms, atoms.get_masses()
        self._timestep = timestep_fs * units.fs
        self._thermostat: Thermostat | None = None
        self._barostat: Barostat | None = None
        # For each part of the state, what its variables would be meaningless without.
        self._settings: dict[str, list[float]] = {}
        stress = None if observe_pressure else False
        count, kT = len(atoms), units.kB * temperature_K
        if ensemble != "nve":
            _require_positive("temperature", temperature_K, "K")
            _require_slower("thermostat_time", thermostat_time_fs, timestep_fs)
            bath = (self._masses, kT, thermostat_time_fs * units.fs, self._timestep)
            self._settings["thermostat"] = [count, temperature_K, thermostat_time_fs]
            if thermostat == "nose-hoover":
                self._thermostat = NoseHoover(*bath)
            else:
                self._thermostat = (CSVR if thermostat == "csvr" else Langevin)(*bath, seed)
                self._settings["thermostat"].append(_THERMOSTATS.index(thermostat))
                self._settings["random"] = [seed]
        if ensemble == "npt":
            if pressure_GPa is None or not math.isfinite(pressure_GPa):
                raise InputError("pressure: npt needs a pressure in GPa. Give one, or use nvt.")
            _require_slower("barostat_time", barostat_time_fs, timestep_fs)
            pressure, time = pressure_GPa * units.GPa, barostat_time_fs * units.fs
            self._barostat = BAROSTATS[cell](self._masses, kT, pressure, time, self._timestep)
            self._settings["barostat"] = [count, temperature_K, barostat_time_fs]
            if cell != "isotropic":
                self._settings["barostat"].append(self._barostat.degrees)
            stress = True
        self._forces = BalancedForces(atoms, stress, terms)
        self._at_rest = self._variables()
        atoms.set_momenta(_without_drift(atoms.get_momenta(), self._masses))

    @classmethod
    def under(
        cls,
        atoms: Atoms,
        conditions: Conditions,
        terms: Terms | None = None,
        observe_pressure: bool = True,
    ) -> Self:
        """With the settings that `conditions` holds."""
        return cls(
            atoms,
            conditions.ensemble,
            conditions.timestep_fs,
            conditions.temperature_K,
            conditions.pressure_GPa,
            conditions.thermostat_time_fs,
            conditions.barostat_time_fs,
            thermostat=conditions.thermostat,
            cell=conditions.cell,
            seed=conditions.seed,
            terms=terms,
            observe_pressure=observe_pressure,
        )

    def step(self) -> None:
        """Advance by one timestep. A step that fails or is interrupted changes nothing."""
        atoms, variables = self.atoms, self._variables()
        before = atoms.get_positions(), atoms.get_momenta(), atoms.cell.array.copy()
        try:
            with np.errstate(all="ignore"):  # overflow is reported once, as an error
                positions, momenta, cell = self._stepped(*before)
                energy = twice_kinetic_eV(momenta, self._masses) + self._reservoirs_eV(cell)
            if not math.isfinite(energy):
                raise RunError(_BLOWN_UP)
            _place(atoms, positions, _without_drift(momenta, self._masses), cell)
        except BaseException as error:
            _place(atoms, *before)
            self._restore(variables)
            if isinstance(error, OverflowError):
                raise RunError(_BLOWN_UP) from None
            raise

    def observe(self) -> dict[str, float]:
        """The thermodynamic state now. After a step this costs no evaluation.

        The kinetic pressure is NkT/V, which counts the centre of mass although it is held still.
        Without a stress the pressure is NaN.
        """
        atoms, cell = self.atoms, self.atoms.cell.array
        energy, _, stress = self._forces.evaluate(atoms.positions, cell)
        kinetic, volume = twice_kinetic_eV(atoms.get_momenta(), self._masses) / 2, atoms.cell.volume
        kT = 2 * kinetic / degrees_of_freedom(len(atoms))
        return {
            "temperature_K": kT / units.kB,
            "pressure_GPa": float(len(atoms) * kT / volume - stress[:3].sum() / 3) / units.GPa,
            "volume_A3": float(volume),
            "density_g_cm3": float(self._masses.sum() / volume * G_CM3_PER_AMU_A3),
            "potential_energy_eV": energy,
            "kinetic_energy_eV": kinetic,
            "conserved_energy_eV": energy + kinetic + self._reservoirs_eV(cell),
        }

    def export_state(self) -> dict[str, np.ndarray]:
        """Copies of the thermostat and barostat variables, in ASE's units, fit for `np.savez`."""
        settings = {f"{part}_settings": np.array(value) for part, value in self._settings.items()}
        return {"format_version": np.array([STATE_FORMAT])} | settings | self._variables()

    def import_state(self, state: Mapping[str, np.ndarray]) -> None:
        """Continue from an exported state, of this run or of a parent at another state point.

        The thermostat and the barostat each carry on if the state has one of the same kind, number
        of atoms, temperature and time constant, whatever the pressure. Otherwise their momenta
        would belong to other masses, and they start at rest, as they do from an empty state.
        The noise carries on if the seed is the same, so that children do not share their parent's.
        """
        if len(state) and np.ravel(state.get("format_version", [])).tolist() != [STATE_FORMAT]:
            raise RunError(
                f"The checkpoint's thermostat and barostat are not in format {STATE_FORMAT}. "
                "Continue with the version of aimd-flows that wrote it."
            )
        variables = dict(self._at_rest)
        for name, at_rest in self._at_rest.items():
            part = name.partition("_")[0]
            if np.array_equal(state.get(f"{part}_settings", []), self._settings[part]):
                saved = np.asarray(state.get(name, []), dtype=float)
                if saved.shape != at_rest.shape or not np.isfinite(saved).all():
                    raise RunError(f"The checkpoint is damaged: {name} is missing or unusable.")
                variables[name] = saved
        self._restore(variables)

    def _stepped(
        self, positions: np.ndarray, momenta: np.ndarray, cell: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Velocity Verlet, between half steps of the barostat and, outermost, the thermostats."""
        thermostat, barostat = self._thermostat, self._barostat
        _, forces, stress = self._forces.evaluate(positions, cell)
        if thermostat:
            momenta = thermostat.half_step(momenta)
        if barostat:
            barostat.thermalise()
            barostat.kick_cell(momenta, cell, stress)
            momenta = barostat.kick_atoms(momenta, cell, forces)
            positions, cell = barostat.drift(positions, momenta, cell)
            _, forces, stress = self._forces.evaluate(positions, cell)
            momenta = barostat.kick_atoms(momenta, cell, forces)
            barostat.kick_cell(momenta, cell, stress)
            barostat.thermalise()
        else:
            momenta = momenta + self._timestep / 2 * forces
            positions = positions + self._timestep * momenta / self._masses[:, None]
            forces = self._forces.evaluate(positions, cell).forces_eV_A
            momenta = momenta + self._timestep / 2 * forces
        if thermostat:
            momenta = thermostat.half_step(momenta)
        return positions, momenta, cell

    def _reservoirs_eV(self, cell: np.ndarray) -> float:
        energy = self._thermostat.energy_eV() if self._thermostat else 0.0
        return energy + (self._barostat.energy_eV(cell) if self._barostat else 0.0)

    def _variables(self) -> Variables:
        variables = self._thermostat.variables() if self._thermostat else {}
        return variables | (self._barostat.variables() if self._barostat else {})

    def _restore(self, variables: Variables) -> None:
        for part in (self._thermostat, self._barostat):
            if part:
                part.restore(variables)


def check_atoms(atoms: Atoms) -> None:
    """Refuse atoms that no dynamics here can move."""
    _require_two_atoms(atoms)
    if atoms.constraints:
        raise InputError("structure: the dynamics moves every atom. Remove the constraints.")
    if not atoms.cell.volume > 0:
        raise InputError("structure: the dynamics needs a cell with three independent vectors.")


def _place(atoms: Atoms, positions: np.ndarray, momenta: np.ndarray, cell: np.ndarray) -> None:
    atoms.positions = positions
    atoms.arrays["momenta"] = momenta
    atoms.cell.array[:] = cell


def _without_drift(momenta: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """Remove net momentum, even rounding errors, which a thermostat that heats would amplify."""
    # Leaving the smallest errors alone makes a restart repeat the unbroken run bit for bit.
    if np.abs(momenta.sum(axis=0)).max() > 1e-13 * np.abs(momenta).sum():
        return without_net(momenta, masses)
    return momenta


def _require_among(field: str, value: str, known: list[str]) -> None:
    if value not in known:
        choices = f"{', '.join(known[:-1])} or {known[-1]}"
        raise InputError(f"{field}: {value!r} is not known; use {choices}.")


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
