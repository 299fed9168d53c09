"""What a campaign's rungs will cost, and what about them is refused or warned of."""

from typing import Any

from aimd_flows.engines.limits import dft_warnings
from aimd_flows.engines.protocol import Estimate, Resources
from aimd_flows.engines.registry import capabilities_of, engine_class
from aimd_flows.errors import InputError
from aimd_flows.execution import machine
from aimd_flows.md.description import thermostat_warnings
from aimd_flows.spec.campaign import DENSEST_G_CM3, CampaignSpec
from aimd_flows.spec.rungs import SHORTEST_PRODUCTION_PS, Rung
from aimd_flows.spec.units import USUAL_PRESSURES_GPa
from aimd_flows.structures import scaled_to_density
from aimd_flows.structures.start import template_atoms
from aimd_flows.studies.ladder.runs.start import MOST_COMPRESSION, require_buildable

# NPT seldom changes a liquid's or a solid's density by more than this factor.
_USUAL_NPT_FACTOR = 4.0


def estimate_rungs(
    spec: CampaignSpec, rungs: list[Rung], resources: Resources, workers: int
) -> tuple[dict[str, Estimate], list[str]]:
    """The cost of each by its key, and warnings. Raises InputError if one cannot start."""
    if not rungs:
        return {}, []
    for place, ladder in enumerate(spec.measuring_ladders):
        if ladder.search and not capabilities_of(spec.engine).stress:
            raise InputError(
                f"ladders.{place}.search: it compares pressures, and this calculator gives no "
                "stress. Remove the key, or use a calculator with stress."
            )
    # An NPT rung is costed at the last density that is known above it in the tree.
    densities: dict[str | None, float] = {None: spec.structure.density_g_cm3}
    for rung in rungs:
        densities[rung.key] = rung.point.density_g_cm3 or densities[rung.parent]
    _require_sane_densities(rungs, spec.structure.density_g_cm3)
    start = template_atoms(spec.structure, spec.structure.density_g_cm3)
    costs: dict[tuple[Any, ...], Estimate] = {}
    estimates = {}
    for rung in rungs:
        density = densities[rung.key]
        if (kind := (density, rung.ensemble, rung.exploring_atoms)) not in costs:
            own, conditions = rung.own_spec(spec), rung.stages(spec.dynamics)[-1][1]
            costing = engine_class(own.engine["name"])(own.engine, resources)
            atoms = template_atoms(own.structure, density) if rung.exploring_atoms else start
            costs[kind] = costing.estimate(scaled_to_density(atoms, density), conditions)
            machine.require_memory(costs[kind], resources, own.structure.atoms, workers)
        estimates[rung.key] = costs[kind]
    require_buildable(spec, [rung for rung in rungs if not rung.parent])

    warnings = _likely_slips(rungs, densities)
    warnings += dict.fromkeys(text for cost in costs.values() for text in cost.warnings)
    warnings += dft_warnings(spec.engine, start)
    ensembles = dict.fromkeys(rung.ensemble for rung in rungs)
    warnings += dict.fromkeys(
        text for x in ensembles for text in thermostat_warnings(spec.dynamics, x)
    )
    engine = engine_class(spec.engine["name"])(spec.engine, resources)
    return estimates, warnings + _on_lengths(spec, rungs, engine.timescales(start).timestep_fs)


def _on_lengths(spec: CampaignSpec, rungs: list[Rung], usual_fs: float) -> list[str]:
    warnings = []
    if spec.dynamics.timestep_fs > 2 * usual_fs:
        warnings.append(
            f"A timestep of {spec.dynamics.timestep_fs:g} fs is long for these atoms, for which "
            f"the default is {usual_fs:g} fs. Watch the conserved energy."
        )
    shortest_steps = 1000 * SHORTEST_PRODUCTION_PS / spec.dynamics.timestep_fs
    if short := sum(r.production_steps < shortest_steps and not r.exploring_atoms for r in rungs):
        warnings.append(
            f"Too short for physics: {short} of {len(rungs)} rungs have under "
            f"{SHORTEST_PRODUCTION_PS:g} ps of production."
        )
    if most := spec.dynamics.max_production_steps:
        factor = sum(r.discarded_steps + most for r in rungs) / sum(r.steps for r in rungs)
        warnings.append(f"Reaching the target errors may take up to {factor:.2g} times as long.")
    for ladder in spec.ladders:
        if ladder.search:
            warnings.append(
                f"{ladder.name!r} is a search. The estimate is for its {len(ladder.points())} "
                f"rungs of forward sweep, and its budget is {ladder.search.max_rungs} rungs in all."
            )
    if (budget_s := spec.engine.get("budget_s")) and spec.ladders_study:
        warnings.append(
            "A frozen surrogate does the stepping. If a rung leaves its trusted region, it learns "
            f"more, within {budget_s / 3600:.3g} core hours in all, and the ladders start again. "
            "That is not in the estimate."
        )
    elif budget_s:
        warnings.append(
            "A surrogate does the stepping. Any first labels and those of untrusted frames are not "
            f"in the estimate, and may take up to the budget of {budget_s / 3600:.3g} core hours."
        )
    return warnings


def _likely_slips(rungs: list[Rung], densities: dict[str | None, float]) -> list[str]:
    """Warnings about the first rung of each kind that could run, but is seldom what was meant."""
    lowest, highest = USUAL_PRESSURES_GPa
    in_npt = {rung.key for rung in rungs if rung.point.density_g_cm3 is None}
    found: dict[str, str] = {}
    for rung in rungs:
        where = f"Rung {rung.index} of {rung.ladder!r} is at {rung.point.label()}"
        pressure_GPa, before = rung.point.pressure_GPa, densities[rung.parent]
        compression = densities[rung.key] / before
        if pressure_GPa is not None and not lowest <= pressure_GPa <= highest:
            found.setdefault(
                "pressure",
                f"{where}, where the cell may collapse or fly apart. Check the sign and the unit.",
            )
        if rung.parent in in_npt:
            if not 1 / _USUAL_NPT_FACTOR <= compression <= _USUAL_NPT_FACTOR:
                found.setdefault(
                    "after NPT",
                    f"{where}, far from the {before:g} g/cm3 at which the NPT before it begins. "
                    "It fails if that ends at under half its density. Check the unit.",
                )
        elif rung.parent and compression < 1 / MOST_COMPRESSION:
            found.setdefault(
                "density",
                f"{where}, under half the {before:g} g/cm3 before it, so scaling the cell may "
                "break bonds. Check the unit, or add rungs in between.",
            )
    return list(found.values())


def _require_sane_densities(rungs: list[Rung], start_g_cm3: float) -> None:
    """The density that an NPT parent reaches is known only when its child starts."""
    held = {rung.key: rung.point.density_g_cm3 for rung in rungs}
    for rung in rungs:
        if rung.parent and held[rung.key] is None:
            continue
        density = held[rung.key] or start_g_cm3
        where = f"density: rung {rung.index} of {rung.ladder!r} is at {density:g} g/cm3"
        if density > DENSEST_G_CM3:
            raise InputError(
                f"{where}, where atoms overlap throughout. Check the number and its unit."
            )
        before = held[rung.parent] if rung.parent else None
        if before and density > MOST_COMPRESSION * before:
            raise InputError(
                f"{where}, over twice the {before:g} g/cm3 before it, so atoms would overlap "
                "when the cell is scaled. Add rungs in between."
            )
