"""`elastic`: the static elastic constants of a crystal, at one pressure or several."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from pydantic import Field, field_validator

from aimd_flows.errors import InputError
from aimd_flows.spec import units
from aimd_flows.spec.campaign import TargetError
from aimd_flows.studies.crystal import reference
from aimd_flows.studies.crystal.elastic_report import figures, methods, tables
from aimd_flows.studies.crystal.relax import (
    evaluations_per_strain,
    expected_evaluations,
    relaxation,
    relaxation_methods,
    relaxed_already,
)
from aimd_flows.studies.crystal.static import (
    Pressures,
    StaticKeys,
    StaticStudy,
    merged_warnings,
    pressure_name,
    pressures_text,
)
from aimd_flows.studies.crystal.strains import (
    Constants,
    amplitude,
    bulk_modulus,
    constants,
    independent_strains,
    softest_strain,
    strain_cells,
    with_every_levels_error,
)
from aimd_flows.studies.protocol import Plan, Summary
from aimd_flows.studies.running_job import RunningJob

_USUAL_TARGET = TargetError(value=0.005, relative=True)  # of the largest constant
_MOST_LEVELS = 5  # so the strain is halved at most three times
_JOBS_ON_A_POTENTIAL = 2  # starting a job costs more than its strains do


class Elastic(StaticStudy):
    """Relaxes the crystal at each pressure, strains it, and fits the stresses."""

    kind = "elastic"
    error_dimension = units.PRESSURE

    class Keys(StaticKeys):
        pressure_GPa: Pressures = Field([0.0], alias="pressure")
        temperature_K: float = Field(0.0, alias="temperature")
        strain: float | None = Field(None, ge=1e-5, le=0.03)

        @field_validator("temperature_K", mode="plain")
        @classmethod
        def _static(cls, given: object) -> float:
            if given == "static" or (
                not isinstance(given, list | dict) and units.TEMPERATURE.parse(given) == 0
            ):
                return 0.0
            raise InputError("only static constants, at 0 K, can be found so far. Remove this key.")

    @property
    def strain(self) -> float:
        """Larger where the stress is noisy."""
        return self.keys.strain or (0.002 if self.on_potential else 0.005)

    def check(self) -> list[str]:
        return self.check_static(self.keys.pressure_GPa)

    def estimate(self) -> float:
        crystal = self.starting_crystal()
        cells = 4 * len(independent_strains(crystal.operations.rotations))
        count = expected_evaluations(self, crystal) + cells * evaluations_per_strain(crystal)
        return len(self.keys.pressure_GPa) * count * self.evaluation_seconds(crystal)

    def plan(self) -> Plan:
        return {"points": (yield [self._point(pressure) for pressure in self.keys.pressure_GPa])}

    def _point(self, pressure_GPa: float) -> Plan:
        name = pressure_name(pressure_GPa)
        budget_s = self.budget_s / len(self.keys.pressure_GPa)
        relaxed = relaxed_already(self, pressure_GPa)
        if relaxed is None:
            relaxed = yield relaxation(self, pressure_GPa, budget_s)
        crystal = relaxed.model["relaxed"]
        components = independent_strains(crystal["rotations"])
        count = _JOBS_ON_A_POTENTIAL if self.on_potential else len(components)
        batches = [batch for start in range(count) if (batch := components[start::count])]
        cell_s = crystal["evaluations_per_strain"] * crystal["seconds_per_evaluation"]
        if self.spent_s + (needed_s := 4 * len(components) * cell_s) > budget_s:
            raise self.over_budget(
                f"The strains at {pressure_GPa:g} GPa need {math.ceil(needed_s)} s."
            )

        began_s, best_level, least_error = self.spent_s, 1, math.inf
        for levels in range(2, _MOST_LEVELS + 1):
            results = yield [
                self.job(
                    f"strains-{name}-{''.join(str(component + 1) for component in batch)}",
                    strain_cells,
                    length=2 * len(batch) * levels,
                    seconds_per_item=cell_s,
                    atoms=relaxed.structure,
                    components=batch,
                    strain=self.strain,
                    force_tolerance_eV_per_A=self.force_tolerance_eV_per_A,
                    max_steps=self.keys.max_steps,
                    primitive=self.in_primitive_cell,
                )
                for batch in batches
            ]
            items = [item for result in results for item in result]
            tensor = constants(items, crystal["rotations"], levels - 1)
            if tensor.errors.max() >= least_error:  # the noise has begun to outweigh the curvature
                stopped = "noise"
                break
            best_level, least_error = levels - 1, tensor.errors.max()
            level_s = (self.spent_s - began_s) / levels
            stopped = "budget" if self.spent_s + level_s > budget_s else "curvature"
            if least_error <= self._wanted_error(tensor) or stopped == "budget":
                break
        point = {
            "relaxed": relaxed.values,
            "warnings": relaxed.warnings,
            "structure": relaxed.structure,
            "crystal": crystal,
            "items": items,
            "level": best_level,
            "stopped": stopped,
        }
        assert relaxed.structure is not None
        name = f"reference-{name}"
        checked = yield from reference.compared(self, name, relaxed.structure, components)
        return point | {"checked": checked} if checked else point

    def _wanted_error(self, tensor: Constants) -> float:
        return (self.target_error or _USUAL_TARGET).of(np.abs(tensor.values).max())

    def summarise(self, job: RunningJob, points: list[dict[str, Any]]) -> Summary:
        summed = [self._summarise_point(**point) for point in points]
        found, first = [values for values, _ in summed], points[0]
        pressures = pressures_text(self.keys.pressure_GPa)
        relaxing = relaxation_methods(self, pressures, first["crystal"]["engine_atoms"])
        return Summary(
            {"points": found, "formula": first["relaxed"]["formula"]},
            merged_warnings(self.keys.pressure_GPa, [warnings for _, warnings in summed]),
            figures=figures(found, first["items"]),
            tables=tables(found),
            methods=f"{self.engine_methods()} {relaxing} {methods(found)}",
            structure=first["structure"],
            engine=self.given_engine if self.chooses_mesh else None,
        )

    def _summarise_point(
        self,
        relaxed: dict[str, Any],
        warnings: list[str],
        crystal: dict[str, Any],
        items: list[dict[str, Any]],
        level: int,
        stopped: str,
        structure: Any,
        checked: reference.Items | None = None,
    ) -> tuple[dict[str, Any], list[str]]:
        tensor = constants(items, crystal["rotations"], level)
        if stopped == "noise":
            tensor = with_every_levels_error(tensor, items, crystal["rotations"])
        clamped = constants(items, crystal["rotations"], level, "clamped_stress_GPa")
        modulus_GPa, modulus_error_GPa = bulk_modulus(tensor)
        least_GPa, least_error_GPa, soft_strain = softest_strain(tensor)
        values = {
            "temperature_K": 0.0,
            "pressure_GPa": relaxed["pressure_GPa"],
            "elastic_GPa": tensor.values.tolist(),
            "elastic_error_GPa": tensor.errors.tolist(),
            "bulk_modulus_GPa": modulus_GPa,
            "bulk_modulus_error_GPa": modulus_error_GPa,
            "stable": least_GPa > 0 and not crystal["saddle"],
            "least_eigenvalue_GPa": least_GPa,
            "least_eigenvalue_error_GPa": least_error_GPa,
            "clamped_elastic_GPa": clamped.values.tolist(),
            "strain": amplitude(self.strain, level),
            "cell_vectors_A": (crystal["conventional_cell_A"].round(8) + 0.0).tolist(),
        }
        shared = ("cell_A", "cell_angles_deg", "space_group", "space_group_symbol", "density_g_cm3")
        values |= {key: relaxed[key] for key in shared}
        warnings = [
            *warnings,
            *_stability_warnings(least_GPa, least_error_GPa, soft_strain, crystal["saddle"]),
            *_axes_warnings(crystal["conventional_cell_A"], crystal["system"]),
        ]
        if checked:
            differences, texts = reference.under_strain(
                checked, crystal["rotations"], tensor.values
            )
            values, warnings = values | differences, warnings + texts
        if (error_GPa := tensor.errors.max()) > (wanted_GPa := self._wanted_error(tensor)):
            warnings.append(
                f"The constants have errors of up to {error_GPa:.2g} GPa, where {wanted_GPa:.2g} "
                f"was aimed at. {_ADVICE[stopped]}"
            )
        return values, warnings


_ADVICE = {
    "noise": "Smaller strains did not help, so the stress is noisy or has a kink. Try a larger "
    "`strain`, a smaller force_tolerance or tighter settings of the engine.",
    "curvature": "The stress is far from linear. Try a smaller `strain`.",
    "budget": "The budget is spent: raise it with `extend`.",
}


def _stability_warnings(
    least_GPa: float, error_GPa: float, strain: np.ndarray, saddle: bool
) -> Iterator[str]:
    if abs(least_GPa) <= error_GPa:
        yield "Stability is in doubt: the tensor's least eigenvalue is zero within its error."
    elif least_GPa < 0:
        direction = (strain / strain[np.abs(strain).argmax()]).round(2) + 0.0
        yield (
            "The crystal is elastically unstable: its enthalpy falls under the Voigt strain "
            f"({', '.join(f'{x:g}' for x in direction)})."
        )
    elif saddle:
        yield (
            "The constants meet Born's criteria, but the atoms are on a saddle point, so the "
            "crystal is not stable and no experiment would measure them."
        )


def _axes_warnings(cell_A: np.ndarray, system: str) -> Iterator[str]:
    """Tables of constants put the crystal's axes along x, y and z."""
    a, b, c = cell_A

    def along(vector: np.ndarray, axes: slice) -> bool:
        return bool(np.abs(vector[axes]).max() > 0.9999 * np.linalg.norm(vector))

    x, y, z, any_axis = slice(0, 1), slice(1, 2), slice(2, 3), slice(0, 3)
    usual = {
        "cubic": along(a, any_axis) and along(b, any_axis),
        "tetragonal": along(c, z) and along(a, any_axis),
        "hexagonal": along(c, z),
        "trigonal": along(c, z) and any(along(vector, x) for vector in (a, b, a + b)),
        "orthorhombic": along(a, x) and along(b, y),
    }
    if not usual.get(system, True):
        yield (
            f"The axes of this {system} crystal are not along x, y and z, to which the constants "
            "refer, so they are not those of the tables. cell_vectors_A has the axes."
        )
