"""What `check` prints."""

from typing import Any

from aimd_flows.campaigns.plan import Plan
from aimd_flows.engines.registry import theory_of
from aimd_flows.views.formats import duration, table

_NOT_SHOWN = (
    *("template", "sha256", "keywords", "files"),
    *("parameters", "centroids", "projection", "exploring", "rewind"),
)


def plan_record(plan: Plan) -> dict[str, Any]:
    return {
        "campaign": plan.spec.name,
        "workers": plan.workers,
        "threads_per_worker": plan.resources.threads,
        "estimated_time_s": plan.wall_seconds,
        "estimated_memory_GB": plan.workers * plan.memory_GB,
        "warnings": plan.warnings,
        "structure_notes": plan.spec.structure.notes,
        "rungs": [
            {"rung": rung.key}
            | rung.model_dump(exclude={"key", "point"})
            | {f"target_{name}": value for name, value in rung.point}
            | {"planned_steps": rung.steps, "estimated_time_s": plan.seconds(rung)}
            for rung in plan.rungs
        ],
        "spec": plan.spec.with_files_digested(),
    }


def plan_text(plan: Plan) -> str:
    spec, structure = plan.spec, plan.spec.structure
    source = structure.file or structure.builder
    source = f"{source} in a {structure.cell} cell" if structure.cell else source
    rungs = table(
        ["rung", "ensemble", "state point", "after", "melt+equilibration+production", "time"],
        (
            [
                rung.key,
                rung.ensemble.upper(),
                rung.point.label(),
                rung.parent or "-",
                f"{rung.melt_steps}+{rung.equilibration_steps}+{rung.production_steps} steps",
                duration(plan.seconds(rung)),
            ]
            for rung in plan.rungs
        ),
    )
    return "\n".join(
        [
            f"campaign:  {spec.name}",
            f"structure: {structure.atoms} atoms ({', '.join(structure.elements)}), {source}",
            *(f"           {line}" for line in structure.notes),
            *([f"prepare:   {_settings(spec.prepare.model_dump())}"] if spec.prepare else []),
            f"engine:    {_settings(spec.engine)} ({theory_of(spec.engine['name'])})",
            f"dynamics:  {_settings(spec.dynamics.model_dump())}",
            *(f"search:    {_settings(x.search.model_dump())}" for x in spec.ladders if x.search),
            f"\n{rungs}\n",
            estimate_line(plan),
            *plan.warnings,
        ]
    )


def estimate_line(plan: Plan) -> str:
    return (
        f"Estimate: {duration(plan.wall_seconds)} and {plan.workers * plan.memory_GB:.1f} GB for "
        f"{len(plan.rungs)} rung(s), on {plan.workers} worker(s) of {plan.resources.threads} "
        "thread(s)."
    )


def _settings(settings: dict[str, Any]) -> str:
    def shown(value: Any) -> str:
        if isinstance(value, dict):
            return f"({_settings(value)})"
        return f"{value:g}" if isinstance(value, float) else str(value)

    return ", ".join(
        f"{key} {shown(value)}"
        for key, value in settings.items()
        if value not in (None, [], {}) and key not in _NOT_SHOWN
    )
