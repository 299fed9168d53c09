"""One LAMMPS instance, holding one system under one set of conditions."""

from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from ase import Atoms, units
from ase.calculators.singlepoint import SinglePointCalculator
from ase.stress import full_3x3_to_voigt_6_stress

from aimd_flows.engines.ase_forces import without_net
from aimd_flows.engines.lammps import library
from aimd_flows.engines.lammps.settings import BAROSTATS, Settings
from aimd_flows.spec.rungs import Conditions
from aimd_flows.structures.cells import G_CM3_PER_AMU_A3

_PS = 1000 * units.fs
_BAR_PER_GPa = 1e4
_THERMO = "step temp press vol pe ke econserve c_virial[*]"
_TENSOR = [[0, 3, 4], [3, 1, 5], [4, 5, 2]]
_ATOMS_IN_POD_SKIN = 12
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
    """LAMMPS wants a lower-triangular cell, so vectors are turned going in and coming out."""

    def __init__(
        self, settings: Settings, atoms: Atoms, conditions: Conditions, restart: np.ndarray | None
    ) -> None:
        self._settings, self._atoms = settings, atoms.copy()
        self._mass = float(atoms.get_masses().sum())
        self._scratch, self._lammps = TemporaryDirectory(), library.start()
        cell = np.linalg.cholesky(atoms.cell.array @ atoms.cell.array.T)
        self._turn = np.linalg.solve(cell, atoms.cell.array)  # ours = LAMMPS's @ turn
        if restart is None:
            self._create(cell)
        else:
            self._file("restart").write_bytes(restart.tobytes())
            self._run(f'read_restart "{self._file("restart")}"')
        self._run(*self._force_field(), f"neighbor {_skin_A(settings, atoms)} bin")
        self._run(*_dynamics(conditions, settings.cell))

    def close(self) -> None:
        self._lammps.close()
        self._scratch.cleanup()

    def set_up(self) -> None:
        """Also fits the Ewald mesh to the cell as it is now."""
        self._run("run 0 post no")

    def step(self, count: int) -> None:
        self._run(f"run {count} pre no post no")

    def observe(self) -> dict[str, float]:
        now = self._lammps.last_thermo()
        # LAMMPS leaves out the centre of mass, which every engine here counts.
        centre_GPa = units.kB * now["Temp"] / now["Volume"] / units.GPa
        return {
            "temperature_K": now["Temp"],
            "pressure_GPa": now["Press"] / _BAR_PER_GPa + centre_GPa,
            "volume_A3": now["Volume"],
            "density_g_cm3": self._mass / now["Volume"] * G_CM3_PER_AMU_A3,
            "potential_energy_eV": now["PotEng"],
            "kinetic_energy_eV": now["KinEng"],
            "conserved_energy_eV": now["Econserve"],
        }

    def frame(self) -> Atoms:
        """Unwrapped, with its energy, forces and stress."""
        low, high, xy, yz, xz, *_ = self._lammps.extract_box()
        cell = np.diag(np.subtract(high, low)) + [[0, 0, 0], [xy, 0, 0], [xz, yz, 0]]
        atoms, turn = self._atoms.copy(), self._turn
        order = np.argsort(self._per_atom("id"))
        images = np.ctypeslib.as_array(self._lammps.gather_atoms("image", 0, 3)).reshape(-1, 3)
        atoms.cell = cell @ turn
        atoms.positions = (self._per_atom("x")[order] - low + images @ cell) @ turn
        atoms.set_velocities(self._per_atom("v")[order] @ turn / _PS)
        now = self._lammps.last_thermo()
        virial = np.array([now[f"c_virial[{i}]"] for i in range(1, 7)])[_TENSOR]
        stress = -turn.T @ virial @ turn / _BAR_PER_GPa * units.GPa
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

    def _create(self, cell: np.ndarray) -> None:
        atoms, elements = self._atoms, self._settings.elements
        (x, _, _), (xy, y, _), (xz, yz, z) = cell.tolist()
        self._run(
            "units metal",
            f"atom_style {'charge' if self._settings.charges else 'atomic'}",
            "atom_modify map array",
            f"region cell prism 0 {x} 0 {y} 0 {z} {xy} {xz} {yz}",
            f"create_box {len(elements)} cell",
            f"labelmap atom {' '.join(f'{i} {name}' for i, name in enumerate(elements, 1))}",
        )
        masses = atoms.get_masses()
        images, fractions = np.divmod(atoms.get_scaled_positions(wrap=False), 1.0)
        velocities = without_net(atoms.get_momenta(), masses) / masses[:, None]
        self._lammps.create_atoms(
            len(atoms),
            list(range(1, len(atoms) + 1)),
            [elements.index(symbol) + 1 for symbol in atoms.symbols],
            (np.minimum(fractions, 1 - 1e-13) @ cell).ravel().tolist(),
            (velocities @ self._turn.T * _PS).ravel().tolist(),
            [self._lammps.encode_image_flags(*image) for image in images.astype(int).tolist()],
        )
        for element in elements:
            self._run(f"mass {element} {masses[atoms.symbols == element][0]}")
        self._run(*(f"set type {name} charge {q}" for name, q in self._settings.charges.items()))

    def _force_field(self) -> list[str]:
        settings = self._settings
        paths = {}
        for number, (name, content) in enumerate(settings.files.items()):
            paths[name] = self._file(f"{number}-{Path(name).name}")
            paths[name].write_bytes(content.encode())

        def located(words: str) -> str:
            found = (
                (word, paths.get(word) or library.shipped_file(word)) for word in words.split()
            )
            return " ".join(f'"{path}"' if path else word for word, path in found)

        return [
            f"pair_style {located(settings.pair_style)}",
            *(f"pair_coeff {located(words)}" for words in settings.pair_coeff),
            *["pair_modify tail yes"] * settings.tail,
            *[f"kspace_style {settings.kspace_style}"] * bool(settings.kspace_style),
        ]

    def _per_atom(self, name: str) -> np.ndarray:
        return self._lammps.numpy.extract_atom(name)[: len(self._atoms)]

    def _file(self, name: str) -> Path:
        return Path(self._scratch.name) / name

    def _run(self, *commands: str) -> None:
        with library.quoting_errors():
            for command in commands:
                self._lammps.command(command)


def evaluated(settings: Settings, atoms: Atoms) -> Atoms:
    """A copy with its energy, forces and stress."""
    with closing(Simulation(settings, atoms, AT_REST, None)) as simulation:
        simulation.set_up()
        return simulation.frame()


def _skin_A(settings: Settings, atoms: Atoms) -> float:
    """`pod` sizes its scratch memory by an atom's list, and overruns it if that is under three."""
    if not any(name.endswith(".pod") for name in settings.files):
        return 1.0
    return float(np.cbrt(_ATOMS_IN_POD_SKIN * atoms.cell.volume / len(atoms) / (4 / 3 * np.pi)))


def _dynamics(conditions: Conditions, cell: str) -> list[str]:
    kelvin, fix = conditions.temperature_K, f"fix move all {conditions.ensemble}"
    if conditions.ensemble != "nve":
        fix += f" temp {kelvin} {kelvin} {conditions.thermostat_time_fs / 1000}"
    if conditions.ensemble == "npt":
        assert conditions.pressure_GPa is not None
        bar = conditions.pressure_GPa * _BAR_PER_GPa
        # A flip would change the lattice vectors under the unwrapped positions.
        fix += f" {BAROSTATS[cell]} {bar} {bar} {conditions.barostat_time_fs / 1000} flip no"
    return [
        "neigh_modify delay 0 every 1 check yes one 10000",
        f"timestep {conditions.timestep_fs / 1000}",
        "compute virial all pressure NULL virial",
        fix,
        f"thermo_style custom {_THERMO}",
    ]
