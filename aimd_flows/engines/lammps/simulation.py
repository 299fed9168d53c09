"""One LAMMPS instance, holding one system under one set of conditions."""

import math
import sys
import weakref
import zlib
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.calculators.singlepoint import SinglePointCalculator
from ase.data import atomic_masses, atomic_numbers
from ase.stress import full_3x3_to_voigt_6_stress

from aimd_flows.engines.lammps import library
from aimd_flows.engines.lammps.external import External, ModelFor
from aimd_flows.engines.lammps.failures import explained, scratch_trouble
from aimd_flows.engines.lammps.settings import BAROSTATS, Settings
from aimd_flows.md.forces import without_net
from aimd_flows.spec.rungs import Conditions
from aimd_flows.structures.cells import G_CM3_PER_AMU_A3

_PS = 1000 * units.fs
BAR_PER_GPa = 1e4
_THERMO = "step temp vol pe ke v_reservoirs c_virial[*]"
# The energies of the chains and of the cell, one by one. LAMMPS's own total counts three degrees
# of freedom for an isotropic barostat whose chain acts on one, and so wanders by many kT.
_ISOTROPIC_RESERVOIRS = "+".join(f"f_move[{index}]" for index in range(15, 29))
_ISOTROPIC_NPH_RESERVOIRS = "f_bath+" + "+".join(f"f_move[{index}]" for index in range(9, 17))
# `fix langevin` would add its noise to the forces, and keeps no state in a restart file.
_BATHS = {"csvr": "temp/csvr", "langevin": "temp/csld"}
_MOST_SEED = 900_000_000
TENSOR = [[0, 3, 4], [3, 1, 5], [4, 5, 2]]
_ATOMS_IN_POD_SKIN = 12
_MOST_TILT = 0.6  # of the side that it leans along; beyond this LAMMPS itself flips a box
AT_REST = Conditions(
    ensemble="nve",
    temperature_K=1.0,
    pressure_GPa=None,
    timestep_fs=1.0,
    thermostat_time_fs=100.0,
    barostat_time_fs=1000.0,
    frame_interval_steps=1,
    levels_interval_steps=1,
)


class Simulation:
    """LAMMPS wants a lower-triangular box that is not much tilted.

    So vectors are turned going in and coming out, and the box has other vectors of the same
    lattice: box = basis @ cell @ turn.T. Frames always have the caller's own lattice vectors.
    """

    def __init__(
        self,
        settings: Settings,
        atoms: Atoms,
        conditions: Conditions,
        restart: np.ndarray | None,
        plain_npt: bool = False,
        model: ModelFor | None = None,
    ) -> None:
        """`plain_npt` leaves LAMMPS's ensemble and its conserved energy uncorrected.

        A `model` adds its energy to the pair style's.
        """
        self._settings, self._atoms = settings, atoms.copy()
        self._external = External(model(atoms, conditions), len(atoms)) if model else None
        self._placings = 0
        self._mass = float(atoms.get_masses().sum())
        self._lammps, self._scratch = library.start(), TemporaryDirectory()
        self.close = weakref.finalize(self, _close, self._lammps, self._scratch)
        cell = self._orient(atoms)
        if restart is None:
            self._create(_untilting(cell) @ cell)
        else:
            path = self._write("restart", restart.tobytes())
            self._run(f'read_restart "{path}"')
        self._last_box = self._box()
        self._basis = _whole_shifts(self._last_box, cell)
        barostatted = conditions.ensemble == "npt"
        motion = settings.cell if conditions.cell == "isotropic" else conditions.cell
        self._flips = barostatted and motion != "isotropic"
        self._run(*self._force_field(), f"neighbor {skin_A(settings, atoms)} bin")
        if self._external:
            self._external.attach(self._lammps)
        self._centre_eV, reservoirs = 0.0, "ecouple"
        if barostatted and not plain_npt:
            self._count_centre(conditions.temperature_K)
            if motion == "isotropic":
                stochastic = conditions.thermostat in _BATHS
                reservoirs = _ISOTROPIC_NPH_RESERVOIRS if stochastic else _ISOTROPIC_RESERVOIRS
        self._run(*_dynamics(conditions, motion, self._flips))
        self._run(f"variable reservoirs equal {reservoirs}", f"thermo_style custom {_THERMO}")

    def set_up(self) -> None:
        """Also fits the Ewald mesh to the cell as it is now."""
        self._run("run 0 post no")

    def place(self, atoms: Atoms) -> None:
        """Put other atoms, in any cell, under the same potential. For statics only."""
        self._atoms, self._mass = atoms.copy(), float(atoms.get_masses().sum())
        cell = self._orient(atoms)
        box = _untilting(cell) @ cell
        self._placings += 1
        # LAMMPS would report the last energy again for the same step.
        self._run("delete_atoms group all", f"reset_timestep {self._placings}")
        self._change_box(box)
        self._fill(box)
        self._last_box, self._basis = box, _whole_shifts(box, cell)
        self._run(f"neighbor {skin_A(self._settings, atoms)} bin")

    def step(self, count: int) -> None:
        self._run(f"run {count} pre no post no")
        if self._flips:
            self._cell()

    def observe(self) -> dict[str, float]:
        now = self._lammps.last_thermo()
        volume = now["Volume"]
        # N, where LAMMPS has N - 1: every engine here counts the centre of mass.
        kinetic_GPa = len(self._atoms) * units.kB * now["Temp"] / volume / units.GPa
        virial_GPa = sum(now[f"c_virial[{i}]"] for i in (1, 2, 3)) / 3 / BAR_PER_GPa
        columns = {}
        if self._external:
            virial_GPa -= np.trace(self._external.stress) / 3 / units.GPa
            columns = self._external.model.columns()
        reservoirs_eV = now["v_reservoirs"] - self._centre_eV * math.log(volume)
        return {
            "temperature_K": now["Temp"],
            "pressure_GPa": kinetic_GPa + virial_GPa,
            "volume_A3": volume,
            "density_g_cm3": self._mass / volume * G_CM3_PER_AMU_A3,
            "potential_energy_eV": now["PotEng"],
            "kinetic_energy_eV": now["KinEng"],
            "conserved_energy_eV": now["PotEng"] + now["KinEng"] + reservoirs_eV,
            **columns,
        }

    def frame(self) -> Atoms:
        """Unwrapped, with its energy, forces and stress."""
        low, box = self._lammps.extract_box()[0], self._box()
        atoms, turn = self._atoms.copy(), self._turn
        order = np.argsort(self._per_atom("id"))
        images = np.ctypeslib.as_array(self._lammps.gather_atoms("image", 0, 3)).reshape(-1, 3)
        atoms.cell = self._cell()
        atoms.positions = (self._per_atom("x")[order] - low + images @ box) @ turn
        atoms.set_velocities(self._per_atom("v")[order] @ turn / _PS)
        now = self._lammps.last_thermo()
        stress = self._stress(np.array([now[f"c_virial[{i}]"] for i in range(1, 7)]))
        atoms.calc = SinglePointCalculator(
            atoms,
            energy=now["PotEng"],
            forces=self._per_atom("f")[order] @ turn,
            stress=full_3x3_to_voigt_6_stress(stress),
        )
        return atoms

    def restart(self) -> np.ndarray:
        """LAMMPS's own file, which alone holds the thermostat and the barostat."""
        self._run(f'write_restart "{self._file("restart")}" noinit')
        return np.frombuffer(self._file("restart").read_bytes(), np.uint8)

    def _stress(self, virial_bar: np.ndarray) -> np.ndarray:
        """Along the caller's axes, from the pair style's virial."""
        stress = -virial_bar[TENSOR] / BAR_PER_GPa * units.GPa
        if self._external:
            stress += self._external.stress
        return self._turn.T @ stress @ self._turn

    def _count_centre(self, temperature_K: float) -> None:
        """Make the barostat sample volumes with the weight V^N, as the ASE integrator does.

        `fix npt` couples f = 3N - 3 momenta to the volume with a = 1 + 1/N, so its weight is
        V^(af/3 - 1) = V^(N - 1 - 1/N). The rest is a potential -(1 + 1/N) kT ln V, which has no
        forces and a constant virial.

        This must come before `fix npt`. Fixes are set up in order, and the barostat would read
        this one's virial while it is still uninitialised memory.
        """
        self._centre_eV = (1 + 1 / len(self._atoms)) * units.kB * temperature_K
        self._run("fix centre all external pf/array 1", "fix_modify centre energy no virial yes")
        self._lammps.fix_external_set_virial_global("centre", [self._centre_eV] * 3 + [0.0] * 3)

    def _orient(self, atoms: Atoms) -> np.ndarray:
        """Find the rotation that makes their cell lower triangular, and give that cell."""
        cell = np.linalg.cholesky(atoms.cell.array @ atoms.cell.array.T)
        self._turn = np.linalg.solve(cell, atoms.cell.array)
        return cell

    def _change_box(self, box: np.ndarray, remap: bool = False) -> None:
        (x, _, _), (xy, y, _), (xz, yz, z) = box.tolist()
        sides = f"x final 0 {x} y final 0 {y} z final 0 {z}"
        tilts = f"xy final {xy} xz final {xz} yz final {yz}"
        self._run(f"change_box all {sides} {tilts}{' remap' if remap else ''}")

    def _cell(self) -> np.ndarray:
        """The caller's lattice vectors. To follow flips, it must be called after small strains."""
        box = self._box()
        if self._flips:
            self._basis = _whole_shifts(box, self._last_box) @ self._basis
            self._last_box = box
        return np.linalg.solve(self._basis, box) @ self._turn

    def _box(self) -> np.ndarray:
        low, high, xy, yz, xz, *_ = self._lammps.extract_box()
        return np.diag(np.subtract(high, low)) + [[0, 0, 0], [xy, 0, 0], [xz, yz, 0]]

    def _create(self, box: np.ndarray) -> None:
        elements = self._settings.elements
        (x, _, _), (xy, y, _), (xz, yz, z) = box.tolist()
        self._run(
            "units metal",
            f"atom_style {'charge' if self._settings.charges else 'atomic'}",
            "atom_modify map array",
            f"region cell prism 0 {x} 0 {y} 0 {z} {xy} {xz} {yz}",
            f"create_box {len(elements)} cell",
            f"labelmap atom {' '.join(f'{i} {name}' for i, name in enumerate(elements, 1))}",
        )
        self._fill(box)

    def _fill(self, box: np.ndarray) -> None:
        atoms, elements = self._atoms, self._settings.elements
        masses = atoms.get_masses()
        images, fractions = np.divmod(atoms.positions @ np.linalg.inv(box @ self._turn), 1.0)
        velocities = without_net(atoms.get_momenta(), masses) / masses[:, None]
        self._lammps.create_atoms(
            len(atoms),
            list(range(1, len(atoms) + 1)),
            [elements.index(symbol) + 1 for symbol in atoms.symbols],
            (np.minimum(fractions, 1 - 1e-13) @ box).ravel().tolist(),
            (velocities @ self._turn.T * _PS).ravel().tolist(),
            [self._lammps.encode_image_flags(*image) for image in images.astype(int).tolist()],
        )
        for element in elements:
            own = masses[atoms.symbols == element]
            mass = own[0] if len(own) else atomic_masses[atomic_numbers[element]]
            self._run(f"mass {element} {mass}")
        self._run(*(f"set type {name} charge {q}" for name, q in self._settings.charges.items()))

    def _force_field(self) -> list[str]:
        settings = self._settings
        paths = {}
        for number, (name, content) in enumerate(settings.files.items()):
            paths[name] = self._write(f"{number}-{Path(name).name}", content.encode())

        def located(words: str) -> str:
            found = (
                (word, paths.get(word) or library.shipped_file(word)) for word in words.split()
            )
            return " ".join(f'"{path}"' if path else word for word, path in found)

        commands = [f"pair_style {located(settings.pair_style)}"]
        commands += [f"pair_coeff {located(words)}" for words in settings.pair_coeff]
        if settings.tail:
            commands.append("pair_modify tail yes")
        if settings.shift:
            commands.append("pair_modify shift yes")
        if settings.kspace_style:
            commands.append(f"kspace_style {settings.kspace_style}")
        if self._external:
            commands += External.COMMANDS
        return commands

    def _per_atom(self, name: str) -> np.ndarray:
        return self._lammps.numpy.extract_atom(name)[: len(self._atoms)]

    def _file(self, name: str) -> Path:
        return Path(self._scratch.name) / name

    def _write(self, name: str, content: bytes) -> Path:
        try:
            self._file(name).write_bytes(content)
        except OSError as error:
            raise scratch_trouble(str(error.strerror)) from None
        return self._file(name)

    def _run(self, *commands: str) -> None:
        """An exception in a callback, even Ctrl-C, cannot pass through LAMMPS. So it waits."""
        usual_hook, failures = sys.unraisablehook, []

        def keep(unraisable: Any) -> None:
            interrupted = isinstance(unraisable.exc_value, KeyboardInterrupt)  # in a finaliser
            if interrupted or "ctypes callback" in (unraisable.err_msg or ""):
                failures.append(unraisable.exc_value)
                self._lammps.force_timeout()
            else:
                usual_hook(unraisable)

        sys.unraisablehook = keep
        try:
            with explained():
                for command in commands:
                    self._lammps.command(command)
        finally:
            sys.unraisablehook = usual_hook
            if failures:
                raise failures[0]


def evaluated(settings: Settings, atoms: Atoms) -> Atoms:
    """A copy with its energy, forces and stress."""
    with closing(Simulation(settings, atoms, AT_REST, None)) as simulation:
        simulation.set_up()
        return simulation.frame()


def _close(lammps: Any, scratch: TemporaryDirectory) -> None:
    lammps.close()
    scratch.cleanup()


def _untilting(cell: np.ndarray) -> np.ndarray:
    """The whole multiples of earlier vectors to add to later ones, for a box of little tilt."""
    basis = np.eye(3)
    for leaning, along in ((1, 0), (2, 1), (2, 0)):
        tilt = (basis @ cell)[leaning, along] / cell[along, along]
        if abs(tilt) > _MOST_TILT:
            basis[leaning] -= round(tilt) * basis[along]
    return basis


def _whole_shifts(box: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """The change of basis from `cell` to `box`, if their lattices differ by a small strain."""
    return np.eye(3) + np.tril(np.round(box @ np.linalg.inv(cell)), -1)


def skin_A(settings: Settings, atoms: Atoms) -> float:
    """`pod` sizes its scratch memory by an atom's list, and overruns it if that is under three."""
    if not any(name.endswith(".pod") for name in settings.files):
        return 1.0
    return float(np.cbrt(_ATOMS_IN_POD_SKIN * atoms.cell.volume / len(atoms) / (4 / 3 * np.pi)))


def _dynamics(conditions: Conditions, cell: str, flips: bool) -> list[str]:
    kelvin, bath = conditions.temperature_K, []
    heat = f"{kelvin} {kelvin} {conditions.thermostat_time_fs / 1000}"
    if conditions.ensemble == "nve":
        fix = "fix move all nve"
    elif conditions.thermostat not in _BATHS:
        fix = f"fix move all {conditions.ensemble} temp {heat}"
    else:
        fix = f"fix move all {f'nph ptemp {kelvin}' if conditions.ensemble == 'npt' else 'nve'}"
        seed = zlib.crc32(conditions.model_dump_json().encode()) % _MOST_SEED + 1
        # The noise that the centre of mass takes is removed at once, and is not counted as heat.
        bath = [
            "compute internal all temp/com",
            f"fix bath all {_BATHS[conditions.thermostat]} {heat} {seed}",
            "fix_modify bath temp internal",
            "fix still all momentum 1 linear 1 1 1",
        ]
        if conditions.thermostat == "langevin":  # so that a restart gives each atom the same noise
            bath.append("atom_modify sort 0 0")
    if conditions.ensemble == "npt":
        assert conditions.pressure_GPa is not None
        bar = conditions.pressure_GPa * BAR_PER_GPa
        fix += f" {BAROSTATS[cell]} {bar} {bar} {conditions.barostat_time_fs / 1000}"
        fix += " flip yes" if flips else " flip no"
    return [
        "neigh_modify delay 0 every 1 check yes one 10000",
        f"timestep {conditions.timestep_fs / 1000}",
        "compute virial all pressure NULL pair kspace",
        fix,
        *bath,
    ]
