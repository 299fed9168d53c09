"""`relax`: the structure of least enthalpy near the given one, at a hydrostatic pressure."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import Any

from ase import Atoms, units
from ase.geometry import cell_to_cellpar
from pydantic import Field

from aimd_flows.engines.registry import fingerprint
from aimd_flows.errors import InputError, RunError
from aimd_flows.spec.blocks import Pressure
from aimd_flows.spec.model import is_own_dft
from aimd_flows.structures.cells import density_g_cm3, formula_text, reduced
from aimd_flows.studies.crystal import reference
from aimd_flows.studies.crystal.minimising import examination_length, examine, minimise
from aimd_flows.studies.crystal.static import StaticKeys, StaticStudy, pressure_name
from aimd_flows.studies.crystal.symmetry import (
    EXACT_A,
    Crystal,
    SpaceGroup,
    conventional_sites,
    reduce_crystal,
    space_group,
)
from aimd_flows.studies.protocol import Plan, Study, Summary
from aimd_flows.studies.running_job import RunningJob
from aimd_flows.views.figures.model import POINTS, Axis, Figure, Panel, Trace
from aimd_flows.views.table import Table

# Evaluations in the first job, with a budget and without one. Each extension trebles them.
_FIRST_TIMED, _FIRST, _GROWTH = 3, 40, 3
# A curvature nearer to zero, in eV/Å², is within the noise. It is a modulus of about 0.05 GPa.
_FLAT = 1e-3
# Energy and stress disagree if their minima are further apart than this share of a length.
_MISMATCH_SHOWN = 5e-4
_MOST_SITES_SHOWN = 200


class Relax(StaticStudy):
    """Relaxes the atoms and the cell together, and tests that it has found a minimum."""

    kind = "relax"

    class Keys(StaticKeys):
        pressure_GPa: Pressure = Field(0.0, alias="pressure")

    def check(self) -> list[str]:
        if self.target_error:
            raise InputError(
                "target_error: a relaxation has no sampling error. Set force_tolerance and "
                "stress_tolerance in its place."
            )
        return self.check_static([self.keys.pressure_GPa])

    def estimate(self) -> float:
        crystal = self.starting_crystal()
        return expected_evaluations(self, crystal) * self.evaluation_seconds(crystal)

    def plan(self) -> Plan:
        keys, began_s = self.keys, self.spent_s
        length = min(keys.max_steps, _FIRST if math.isinf(self.budget_s) else _FIRST_TIMED)
        each_s = 0.0
        while True:
            relaxed = yield self.job(
                "minimise",
                minimise,
                length=length,
                seconds_per_item=each_s,
                atoms=self.atoms,
                pressure_GPa=keys.pressure_GPa,
                force_tolerance_eV_per_A=self.force_tolerance_eV_per_A,
                stress_tolerance_GPa=self.stress_tolerance_GPa,
                symmetry_tolerance_A=keys.symmetry_tolerance_A if keys.keep_symmetry else None,
                primitive=self.in_primitive_cell,
            )
            if relaxed["outcome"] == "diverged":
                raise _diverged(keys.pressure_GPa, relaxed["growing"])
            each_s = (self.spent_s - began_s) / len(relaxed["path"]["force_eV_per_A"])
            if relaxed["outcome"] == "converged":
                break
            length = self._longer(length, each_s, relaxed["path"])
        length = examination_length(relaxed["engine_atoms"], keys.stability_check)
        if self.spent_s + length * each_s > self.budget_s:
            raise self.over_budget(f"Testing the minimum needs {math.ceil(length * each_s)} s.")
        tests = yield self.job(
            "examine",
            examine,
            length=length,
            seconds_per_item=each_s,
            atoms=relaxed["atoms"],
            pressure_GPa=keys.pressure_GPa,
            primitive=self.in_primitive_cell,
            stability=keys.stability_check,
        )
        found = {"relaxed": relaxed, "tests": tests, "each_s": each_s}
        checked = yield from reference.compared(self, "reference", relaxed["atoms"])
        return found | {"checked": checked} if checked else found

    def _longer(self, length: int, each_s: float, path: dict[str, list[float]]) -> int:
        state = (
            f"After {length} steps at {self.keys.pressure_GPa:g} GPa, a force of "
            f"{path['force_eV_per_A'][-1]:.2g} eV/Å and a stress of "
            f"{path['stress_GPa'][-1]:.2g} GPa are left."
        )
        if length >= self.keys.max_steps:
            raise RunError(
                f"The relaxation did not converge. {state} Raise max_steps if these are still "
                "falling. If they are the engine's noise, tighten its settings, or raise "
                "force_tolerance and stress_tolerance."
            )
        affordable = (self.budget_s - self.spent_s) / max(each_s, 1e-9)
        if affordable < 1:
            raise self.over_budget(f"The relaxation has not converged. {state}")
        return int(min(_GROWTH * length, length + affordable, self.keys.max_steps))

    def summarise(
        self,
        job: RunningJob,
        relaxed: dict[str, Any],
        tests: dict[str, Any],
        each_s: float,
        checked: reference.Items | None = None,
    ) -> Summary:
        atoms, path, pressure_GPa = relaxed["atoms"], relaxed["path"], self.keys.pressure_GPa
        start, group = (space_group(x, self.keys.symmetry_tolerance_A) for x in (self.atoms, atoms))
        crystal = reduce_crystal(atoms, EXACT_A)
        volume_A3 = atoms.cell.volume / len(atoms)
        energy_eV, free_eV = relaxed["energy_eV_per_atom"], relaxed["free_energy_eV_per_atom"]
        cell, supercell = cell_to_cellpar(group.cell_A), atoms.cell.cellpar()
        curvature = tests.get("curvature_eV_per_A2")
        values = {
            "pressure_GPa": pressure_GPa,
            "energy_eV_per_atom": energy_eV,
            **({"free_energy_eV_per_atom": free_eV} if abs(free_eV - energy_eV) > 1e-9 else {}),
            "enthalpy_eV_per_atom": energy_eV + pressure_GPa * units.GPa * volume_A3,
            "volume_A3_per_atom": volume_A3,
            "density_g_cm3": density_g_cm3(atoms),
            "formula": formula_text(reduced(Counter(atoms.get_chemical_symbols()))),
            "cell_A": cell[:3].tolist(),
            "cell_angles_deg": cell[3:].round(8).tolist(),
            "space_group": group.number,
            "space_group_symbol": group.symbol,
            "initial_space_group": start.number,
            "local_minimum": None if curvature is None else curvature > _FLAT,
            "atoms": len(atoms),
            "supercell_A": supercell[:3].tolist(),
            "supercell_angles_deg": supercell[3:].round(8).tolist(),
            "steps": len(path["force_eV_per_A"]),
            "residual_force_eV_per_A": round(path["force_eV_per_A"][-1], 12),
            "residual_stress_GPa": path["stress_GPa"][-1],
            "pressure_mismatch_GPa": tests["pressure_mismatch_GPa"],
        }
        warnings = [
            *self.engine_warnings(self.engine_cell(crystal)),
            *_symmetry_warnings(start, group),
            *_minimum_warnings(tests, path),
        ]
        if checked:
            differences, texts = reference.at_rest(checked, tests["clamped_modulus_GPa"])
            values, warnings = values | differences, warnings + texts
        handed_on = {
            "conditions": conditions_of(self, pressure_GPa),
            "rotations": crystal.operations.rotations,
            "conventional_cell_A": group.cell_A,
            "system": group.system,
            "engine_atoms": relaxed["engine_atoms"],
            "evaluations_per_strain": evaluations_per_strain(crystal),
            "seconds_per_evaluation": each_s,
            "saddle": curvature is not None and curvature < -_FLAT,
        }
        methods = relaxation_methods(self, f"{pressure_GPa:g}", relaxed["engine_atoms"])
        return Summary(
            values,
            warnings,
            figures=[_convergence_figure(path)],
            tables=list(_site_tables(group)),
            methods=f"{self.engine_methods()} {methods}",
            structure=atoms,
            engine=self.given_engine if self.chooses_mesh else None,
            model={"relaxed": handed_on},
        )


def conditions_of(study: StaticStudy, pressure_GPa: float) -> list[Any]:
    """If these are the same for two studies, one's relaxed structure will do for the other."""
    tolerances = [study.force_tolerance_eV_per_A, study.stress_tolerance_GPa]
    choices = [study.in_primitive_cell, study.keys.keep_symmetry, study.keys.stability_check]
    return [pressure_GPa, fingerprint(study.engine), *choices, *tolerances]


def relaxed_already(study: StaticStudy, pressure_GPa: float) -> Summary | None:
    """The study that `from` names, if it has relaxed these very atoms as this one would."""
    source = study.source
    if source is None or not isinstance(source.model, dict) or "relaxed" not in source.model:
        return None
    same = source.model["relaxed"]["conditions"] == conditions_of(study, pressure_GPa)
    return source if same and source.structure == study.atoms else None


def relaxation(
    study: StaticStudy, pressure_GPa: float, budget_s: float, atoms: Atoms | None = None
) -> Study:
    """As a part of another study, with its keys and on its mesh."""
    keys = {key: getattr(study.keys, key) for key in StaticKeys.model_fields}
    if is_own_dft(study.engine):
        keys["primitive"] = study.in_primitive_cell
    name = f"relax-{pressure_name(pressure_GPa)}"
    return study.part(
        Relax, name, atoms=atoms, budget_s=budget_s, pressure_GPa=pressure_GPa, **keys
    )


def expected_evaluations(study: StaticStudy, crystal: Crystal) -> float:
    """A rough count for a relaxation and its tests, from the freedoms that symmetry leaves."""
    freedoms = 3 * len(crystal.primitive) / len(crystal.operations.rotations)
    tests = examination_length(len(study.engine_cell(crystal)), study.keys.stability_check)
    return min(6 + 12 * math.sqrt(freedoms), study.keys.max_steps) + tests


def evaluations_per_strain(crystal: Crystal) -> float:
    """Likewise, for the atoms of a strained cell."""
    return 1 + 4 * math.sqrt(len(crystal.primitive) - 1)


def relaxation_methods(study: StaticStudy, pressures_GPa: str, engine_atoms: int) -> str:
    kept = "keeping the symmetry of the start" if study.keys.keep_symmetry else "with no symmetry"
    cell = "the primitive cell" if study.in_primitive_cell else "a cell"
    text = (
        f"Atomic positions and cell were relaxed statically at {pressures_GPa} GPa, "
        f"{kept}, in {cell} of {engine_atoms} atom{'s' if engine_atoms > 1 else ''}. The enthalpy "
        "was minimised with a quasi-Newton method of the Atomic Simulation Environment until no "
        f"force exceeded {study.force_tolerance_eV_per_A:g} eV/Å and the stress was within "
        f"{study.stress_tolerance_GPa:g} GPa of its target. Zero-point motion is not included. "
        "Space groups were found with spglib (Togo, Shinohara and Tanaka, Sci. Technol. Adv. "
        "Mater. Methods 4, 2384822, 2024) at a tolerance of "
        f"{study.keys.symmetry_tolerance_A:g} Å."
    )
    if not study.keys.stability_check:
        return text
    return (
        f"{text} Stability against strains, and against displacements with the period of that "
        "cell, was tested by a Lanczos search for the least curvature of the enthalpy."
    )


def _diverged(pressure_GPa: float, growing: bool) -> RunError:
    return RunError(
        f"At {pressure_GPa:g} GPa the cell {'flew apart' if growing else 'collapsed'}: this model "
        "has no minimum near the start. Check the pressure and the lattice constants."
    )


def _symmetry_warnings(start: SpaceGroup, end: SpaceGroup) -> Iterator[str]:
    if start.number != end.number:
        yield f"The space group changed from {start} to {end}, so this may be another phase."


def _minimum_warnings(tests: dict[str, Any], path: dict[str, list[float]]) -> Iterator[str]:
    curvature = tests.get("curvature_eV_per_A2", math.inf)
    if curvature <= _FLAT:
        motion = "a strain" if tests["strain_share"] > 0.5 else "a displacement of the atoms"
        if curvature < -_FLAT:
            yield (
                f"The structure is a saddle point, not a minimum: {motion} lowers its enthalpy. "
                "Set keep_symmetry: false to find where that leads."
            )
        else:
            yield (
                f"The structure is not a proven minimum: {motion} costs almost no energy. It may "
                "be near an instability, or have parts too far apart to interact."
            )
    mismatch_GPa, modulus_GPa = tests["pressure_mismatch_GPa"], tests["clamped_modulus_GPa"]
    if modulus_GPa > 0 and (shift := abs(mismatch_GPa) / (3 * modulus_GPa)) > _MISMATCH_SHOWN:
        yield (
            f"The slope of the energy gives a pressure {mismatch_GPa:+.2g} GPa from the target, so "
            f"the cell's lengths are uncertain by {100 * shift:.2g}% or more. In DFT this is Pulay "
            "stress or the grid's error: raise the cutoff. In a potential, look for an abrupt "
            "cutoff."
        )
    if (rise_eV := path["enthalpy_eV"][-1] - path["enthalpy_eV"][0]) > 1e-3:
        yield (
            f"The enthalpy ended {1000 * rise_eV:.2g} meV/atom above its start. Check the "
            "engine's numerical settings, or start nearer to the minimum."
        )


def _convergence_figure(path: dict[str, list[float]]) -> Figure:
    steps = list(range(1, len(path["force_eV_per_A"]) + 1))
    above_meV = [1000 * (x - path["enthalpy_eV"][-1]) for x in path["enthalpy_eV"]]
    curves = {
        Axis("excess_enthalpy", "meV_per_atom", "H − H(end) (meV/atom)"): above_meV,
        Axis("residual_stress", "GPa", "Stress left (GPa)"): path["stress_GPa"],
    }
    if max(path["force_eV_per_A"]) > 1e-9:  # or else symmetry holds every atom
        curves[Axis("largest_force", "eV_per_A", "Largest force (eV/Å)")] = path["force_eV_per_A"]
    return Figure(
        "convergence",
        "Convergence",
        "The enthalpy, and what is left of the stress and the forces, at each step.",
        Axis("step", "", "Step", integer=True),
        [Panel(axis, [Trace("Relaxation", steps, y, kind=POINTS)]) for axis, y in curves.items()],
    )


def _site_tables(group: SpaceGroup) -> Iterator[Table]:
    """Enough to build the relaxed crystal again."""
    yield Table(
        "Conventional cell",
        ["Vector", "x (Å)", "y (Å)", "z (Å)"],
        [
            [name, *row]
            for name, row in zip("abc", (group.cell_A.round(6) + 0.0).tolist(), strict=True)
        ],
        "Along the Cartesian axes of the structure as it was given.",
    )
    sites = conventional_sites(group)
    if len(sites) <= _MOST_SITES_SHOWN:
        yield Table(
            "Atoms in the conventional cell",
            ["Element", "x", "y", "z"],
            sites,
            "Fractional coordinates, from the origin of the structure as it was given.",
        )
