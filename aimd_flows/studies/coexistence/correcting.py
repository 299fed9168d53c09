"""On a frozen surrogate: hand each point's two fluids to `correction`, and take its answer."""

import math
from collections.abc import Iterator
from typing import Annotated, Any

import numpy as np
from pydantic import Field, PlainValidator

from aimd_flows.errors import InputError
from aimd_flows.spec import units
from aimd_flows.spec.blocks import Block, above_zero, keyword
from aimd_flows.spec.campaign import TargetError
from aimd_flows.structures.cells import G_CM3_PER_AMU_A3
from aimd_flows.studies.coexistence import following
from aimd_flows.studies.coexistence.figures import Point
from aimd_flows.studies.coexistence.following import Followed
from aimd_flows.studies.coexistence.joining import TWO_PHASES
from aimd_flows.studies.coexistence.runs import LOG_VOLUME, Setup
from aimd_flows.studies.coexistence.sampling import Family
from aimd_flows.studies.correction.frames import CellSize
from aimd_flows.studies.correction.report import correction_sentences
from aimd_flows.studies.correction.study import Correction
from aimd_flows.studies.protocol import Plan, Study, Summary
from aimd_flows.views.table import Cell, Table

UNCORRECTED = (
    "With `correction: false` the pressures are the surrogate's own. A `correction` study with "
    "`from` this one gives their shift to the reference's."
)
_FLUIDS = ("less dense", "denser")
_DENSITY_SIGMAS = 2.0


class CorrectionBlock(Block):
    budget_s: Annotated[float, above_zero(units.WALL_TIME)] | None = Field(None, alias="budget")
    target_error_eV: Annotated[float, above_zero(units.ENERGY)] | None = Field(
        None, alias="target_error"
    )
    atoms: CellSize | None = None
    reuse: bool = True


def switch_or(block: type[Block], example: str) -> PlainValidator:
    """For a key that is true, false, or such a block."""

    def read(given: object) -> bool | dict[str, Any]:
        if isinstance(given, dict):
            return block.read(given).model_dump(mode="json")
        if (word := keyword(str(given))) not in ("true", "false", "on", "off", "yes", "no"):
            raise InputError(f"give false, or keys such as {example}.")
        return word in ("true", "on", "yes")

    return PlainValidator(read)


CorrectionKey = Annotated[
    Any, switch_or(CorrectionBlock, "{budget: 4 h, target_error: 2 meV/atom}")
]


def part(study: Study, given: Any, phases: list[dict[str, Any]]) -> Correction:
    """`given` is the key `correction`, and is not false."""
    keys = given if isinstance(given, dict) else {}
    error_eV = keys.get("target_error_eV")
    found = study.part(
        Correction,
        "correction",
        target_error=TargetError(value=error_eV, relative=False) if error_eV else None,
        budget_s=keys.get("budget_s") or math.inf,
        phases=phases,
        frame_atoms=keys.get("atoms"),
        reuse=keys.get("reuse", True),
    )
    assert isinstance(found, Correction)
    return found


def phases_of(study: Study, setup: Setup, families: list[Family], lines: list[Followed]) -> Plan:
    """Returns both fluids at each temperature that was asked for, as `correction` takes them."""
    sampled = {x.setup.temperature_K: x for x in families}
    followed = {x.temperature_K: (line, k) for line in lines for k, x in enumerate(line.points)}
    mass, phases = study.atoms.get_masses().sum() * G_CM3_PER_AMU_A3, []
    for kelvin in study.keys.temperature_K:
        family = sampled[kelvin]
        if kelvin in followed:
            line, place = followed[kelvin]
            frames, compressibilities = line.fluids[place]
            densities, orders = mass / line.points[place].volumes_A3, line.orders[place][:, 0]
        elif family.verdict == TWO_PHASES:
            frames = yield following.frames_job(study, family)
            densities, orders = family.value("densities_g_cm3"), family.value("orders")
            compressibilities = family.found.get("compressibilities_per_GPa", np.zeros(2))
        else:
            continue
        for k, fluid in enumerate(_FLUIDS):
            phases.append(
                {
                    "name": f"the {fluid} fluid at {kelvin:g} K",
                    "temperature_K": kelvin,
                    "density_g_cm3": float(densities[k]),
                    "frame": frames[k],
                    "timestep_fs": setup.timestep_fs,
                    "compressibility_per_GPa": float(compressibilities[k]),
                    "order": _order(setup, orders[k], orders[1 - k]),
                }
            )
    return phases


def _order(setup: Setup, own: float, other: float) -> dict[str, Any] | None:
    if setup.coordinate == LOG_VOLUME:
        return None
    return {"name": setup.coordinate, "settings": setup.settings, "own": own, "other": other}


def corrected(point: Point, correction: Summary | None) -> Point:
    """With the reference's pressure, which is null where it is not known."""
    found = _difference(point, correction)
    added: Point = {"corrected_pressure_GPa": None, "corrected_pressure_error_GPa": None}
    if (shift_GPa := found.get("pressure_shift_GPa")) is not None:
        added["corrected_pressure_GPa"] = point["pressure_GPa"] + shift_GPa
        errors = point["pressure_error_GPa"], found["pressure_shift_error_GPa"]
        added["corrected_pressure_error_GPa"] = math.hypot(*errors)
    for key in ("electronic_pressure_shift_GPa", "electronic_pressure_shift_error_GPa"):
        added[key] = found.get(key)
    return point | added


def _difference(point: Point, correction: Summary | None) -> dict[str, Any]:
    differences = correction.values["differences"] if correction else []
    return next((x for x in differences if x["temperature_K"] == point["temperature_K"]), {})


def warnings(points: list[Point], correction: Summary | None) -> Iterator[str]:
    if correction is None:
        return
    for point in points:
        found, where = _difference(point, correction), f"At {point['temperature_K']:g} K:"
        if not found:
            continue
        if found["free_energy_correction_eV_per_atom"] is None:
            yield f"{where} the corrected pressure is withheld. The correction's warnings say why."
        elif found["pressure_shift_GPa"] is None:
            yield (
                f"{where} the corrected pressure is withheld, since the reference's fluids are too "
                "far from the surrogate's. Let the surrogate learn more."
            )
        elif changes := found["density_changes"]:
            shares = point["densities_error_g_cm3"] / point["densities_g_cm3"]
            if (np.abs(changes) > _DENSITY_SIGMAS * shares).any():
                yield (
                    f"{where} the densities are the surrogate's. The pressures of the correction's "
                    f"frames imply that the reference's differ by roughly {changes[0]:+.1%} and "
                    f"{changes[1]:+.1%}."
                )
    if any(phase["shipped"] for phase in correction.values["phases"]):
        yield "A correction that ships with the potential was used. The part `correction` names it."
    if any("stopped short" in text for text in correction.warnings):
        yield "The correction is short of its target. Raise `correction.budget` with `extend`."


def tables(points: list[Point]) -> list[Table]:
    rows: list[list[Cell]] = []
    for point in points:
        rows.append([point["temperature_K"]])
        for name in ("pressure", "corrected_pressure", "electronic_pressure_shift"):
            value = point[f"{name}_GPa"]
            rows[-1].append(None if value is None else (value, point[f"{name}_error_GPa"]))
    columns = ["Temperature (K)", "Surrogate (GPa)", "Corrected (GPa)", "By the electrons (GPa)"]
    caption = (
        "The corrected pressure is the reference's. The last column is the part of it that is due "
        "to the electrons' entropy."
    )
    return [Table("Pressure of coexistence", columns, rows, caption)]


def methods(correction: Summary | None) -> Iterator[str]:
    phases = correction.values["phases"] if correction else []
    if known := [x for x in phases if x["free_energy_correction_eV_per_atom"] is not None]:
        yield correction_sentences(known)
        yield "The corrected pressure is where the corrected Gibbs energies are equal."
