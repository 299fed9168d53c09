"""Declared dynamics on LAMMPS's own integrators, thermostats and neighbour lists.

Weights, tethers and a bias come from `md.hamiltonian` through `fix external`, so they are the same
as on any calculator. A run without them never leaves LAMMPS between samples, and a bias on
ln V alone costs a few microseconds a step.
"""

import ctypes
import math
from typing import Any

import numpy as np
from ase import units

from aimd_flows.engines.lammps.external import ModelFor
from aimd_flows.engines.lammps.settings import Settings
from aimd_flows.engines.lammps.simulation import Simulation, skin_A
from aimd_flows.md.declared import Bias, MDRun
from aimd_flows.md.forces import Evaluation, volume_A3
from aimd_flows.md.hamiltonian import Hamiltonian
from aimd_flows.md.order_parameters import CELL_ONLY, ORDER_PARAMETERS
from aimd_flows.md.running import MDState

_MESH_STEPS = 1000  # between fits of the Ewald mesh to a cell that changes
_SKIN_STEPS = 50  # of thermal flight; long timesteps would otherwise rebuild the lists too often
_GLOBAL, _PER_ATOM, _VECTOR, _ARRAY = 0, 1, 1, 2  # LAMMPS's codes for a compute's data
_VOIGT = [[0, 5, 4], [5, 1, 3], [4, 3, 2]]


def native_dynamics(
    settings: Settings, run: MDRun, state: MDState, version: int, model: ModelFor | None = None
) -> DeclaredSimulation | None:
    """None if atoms of one element differ in mass, since LAMMPS has one for each type."""
    atoms = state["atoms"]
    if len(set(zip(atoms.numbers, atoms.get_masses(), strict=True))) > len(set(atoms.numbers)):
        return None
    return DeclaredSimulation(settings, run, state, version, model)


class DeclaredSimulation(Simulation):
    def __init__(
        self,
        settings: Settings,
        run: MDRun,
        state: MDState,
        version: int,
        model: ModelFor | None = None,
    ) -> None:
        atoms, conditions = state["atoms"], run.conditions(state["seed"])
        self._hamiltonian = Hamiltonian(run, atoms, state["sites_A"])
        self._step, self._view = state["step"], atoms.copy()
        self._barostatted = run.ensemble == "npt"
        self._weighs_engine = run.engine_weight != (1, 1)
        bias_alone = not run.tethers and not self._weighs_engine
        biased = [run.bias.order_parameter] if run.bias else []
        self._reads_atoms = not bias_alone or any(
            name in ORDER_PARAMETERS.keys() - CELL_ONLY for name in (*run.sampled, *biased)
        )
        # A restart file holds the thermostat and the barostat of one version and one state point.
        self._identity = np.frombuffer(f"{version} {conditions.model_dump_json()}".encode(), "u1")
        saved = state["integrator"]
        continues = np.array_equal(saved.get("identity", []), self._identity)
        settings = settings.model_copy(update={"cell": run.cell})
        restart = saved["restart"] if continues else None
        super().__init__(settings, atoms, conditions, restart, model=model)
        flight_A = math.sqrt(3 * units.kB * run.temperature_K / atoms.get_masses().min())
        flight_A *= _SKIN_STEPS * run.timestep_fs * units.fs
        self._run(f"neighbor {max(skin_A(settings, atoms), flight_A)} bin")
        self._run(f"reset_timestep {self._step}")
        if run.bias and bias_alone and biased == ["log_volume"]:
            self._hold_volume(run.bias)
        elif not self._hamiltonian.plain:
            self._lammps.set_fix_external_callback("terms", self._add_terms, self._lammps)
        if run.tethers:
            # Their net force would move the centre of mass. Together these are RATTLE for it.
            self._run("fix still all momentum 1 linear 1 1 1")
            self._run("fix centred all recenter INIT INIT INIT")
        try:
            self.set_up()
        except BaseException:
            self.close()  # the callback would keep it alive
            raise

    def step(self, count: int) -> None:
        super().step(count)
        self._step += count
        if self._barostatted and self._settings.kspace_style and self._step % _MESH_STEPS < count:
            self.set_up()

    def observe(self) -> dict[str, float]:
        row, frame = super().observe(), self._view
        if self._reads_atoms:
            frame = self.frame()
        else:
            frame.cell.array[:] = self._box()
        # The pressure needs the engine's stress only if that is given a weight.
        stress = frame.calc.results["stress"] if self._reads_atoms else np.zeros(6)
        engine = Evaluation(row["potential_energy_eV"], np.zeros((len(frame), 3)), stress)
        total = self._hamiltonian.total(self._step, frame, engine)
        added_eV = total.free_energy_eV - engine.free_energy_eV
        row["potential_energy_eV"] += added_eV
        row["conserved_energy_eV"] += added_eV
        row["pressure_GPa"] -= (total.stress_eV_A3 - engine.stress_eV_A3)[:3].mean() / units.GPa
        return row | self._hamiltonian.observe(self._step, frame, engine.free_energy_eV)

    def export_state(self) -> dict[str, np.ndarray]:
        return {"identity": self._identity, "restart": self.restart()}

    def _force_field(self) -> list[str]:
        commands = super()._force_field()
        if not self._hamiltonian.plain:
            commands += [
                "compute unwrapped all property/atom xu yu zu",
                "fix terms all external pf/callback 1 1",
                "fix_modify terms energy no virial yes",
            ]
        return commands

    def _hold_volume(self, bias: Bias) -> None:
        """Such a bias is a virial alone. LAMMPS's Python wrappers would double a gas's cost."""
        lammps, stiffness, centre = self._lammps, bias.stiffness, bias.centre
        library, handle, virial = lammps.lib, lammps.lmp, (ctypes.c_double * 6)()
        library.lammps_extract_global.restype = ctypes.POINTER(ctypes.c_double)
        low, high = (library.lammps_extract_global(handle, name) for name in (b"boxlo", b"boxhi"))

        def push(*_: Any) -> None:
            volume = (high[0] - low[0]) * (high[1] - low[1]) * (high[2] - low[2])
            virial[0] = virial[1] = virial[2] = -stiffness * (math.log(volume) - centre)
            library.lammps_fix_external_set_virial_global(handle, b"terms", virial)

        self._callback = lammps.FIX_EXTERNAL_CALLBACK_FUNC(push)  # kept, or it would be freed
        library.lammps_set_fix_external_callback(handle, b"terms", self._callback, None)

    def _add_terms(
        self, _: Any, step: int, count: int, ids: np.ndarray, x: np.ndarray, added: np.ndarray
    ) -> None:
        """LAMMPS calls this at every step, when it has its own forces."""
        added[:], indices = 0, ids.ravel() - 1
        extract, turn, atoms = self._lammps.numpy.extract_compute, self._turn, self._view
        atoms.positions[indices] = extract("unwrapped", _PER_ATOM, _ARRAY)[: len(atoms)] @ turn
        forces, stress = np.zeros_like(added), np.zeros(6)
        if self._barostatted:
            atoms.cell.array[:] = self._cell()
        if self._weighs_engine:  # or else its own forces and stress drop out
            forces[indices] = self._per_atom("f") @ turn
        if self._weighs_engine and self._barostatted:
            tensor = self._stress(extract("virial", _GLOBAL, _VECTOR))
            stress = tensor[[0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]]
        total = self._hamiltonian.total(step, atoms, Evaluation(0.0, forces, stress))
        added[:] = (total.forces_eV_A - forces)[indices] @ turn.T
        if self._barostatted:
            self._set_virial((total.stress_eV_A3 - stress) * -volume_A3(atoms.cell.array))

    def _set_virial(self, voigt_eV: np.ndarray) -> None:
        turned = self._turn @ voigt_eV[_VOIGT] @ self._turn.T
        components = turned[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]]
        self._lammps.fix_external_set_virial_global("terms", components.tolist())
