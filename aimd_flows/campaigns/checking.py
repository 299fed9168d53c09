"""What `check` gives: a plan as a record, and as text."""

from typing import Any

from aimd_flows.campaigns.plan import Plan
from aimd_flows.engines.registry import engine_class, theory_of
from aimd_flows.errors import InputError
from aimd_flows.views.formats import duration, table

_NOT_SHOWN = (
    *("template", "sha256", "keywords", "files", "numerical_keys"),
    *("parameters", "centroids", "projection", "exploring", "rewind", "kpts", "gamma_asked"),
)


class Checked(dict[str, Any]):
    """What `check --json` prints. As text, it is what `check` prints."""

    def __init__(self, plan: Plan) -> None:
        missing = dict(filter(None, map(_missing, plan.engine_names)))
        super().__init__(plan_record(plan), missing_engines=missing)
        lines = [f"The {name} engine cannot run here. {why}" for name, why in missing.items()]
        self._text = "\n".join([plan_text(plan), *lines])

    def __str__(self) -> str:
        return self._text

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        """For a notebook."""
        printer.text(self._text)


def _missing(engine: str) -> tuple[str, str] | None:
    try:
        engine_class(engine).installation()
    except InputError as error:
        return engine, str(error)
    return None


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
        "studies": [
            {"kind": x.kind, "name": x.name, "model": x.model, "atoms": x.atoms, "from": x.source}
            | {"estimated_time_s": x.seconds, "warnings": x.warnings}
            for x in plan.studies
        ],
        "kpoints": [sampling._asdict() for sampling in plan.samplings],
        "spec": plan.spec.with_files_digested(),
    }


def plan_text(plan: Plan) -> str:
    spec, structure = plan.spec, plan.spec.structure
    lines = [
        f"campaign:  {spec.name}",
        f"structure: {structure.atoms} atoms ({', '.join(structure.elements)}), {structure.source}",
        *(f"           {line}" for line in structure.notes),
        *([f"prepare:   {_settings(spec.prepare.model_dump())}"] if spec.prepare else []),
    ]
    if spec.ladders or any(spec.engine_of(study) == spec.engine for study in spec.studies):
        lines.append(f"engine:    {_settings(spec.engine)} ({theory_of(spec.engine['name'])})")
    for number, sampling in enumerate(plan.samplings):
        lines.append(f"{'' if number else 'k-points:':<11}{sampling.text()}")
    if plan.rungs:
        lines.append(f"dynamics:  {_settings(spec.dynamics.model_dump())}")
        lines += [
            f"search:    {_settings(x.search.model_dump())}" for x in spec.ladders if x.search
        ]
        lines.append(f"\n{_rungs_table(plan)}")
    if plan.studies:
        lines.append(f"\n{_studies_table(plan)}")
    return "\n".join([*lines, "", estimate_line(plan), *plan.warnings])


def _rungs_table(plan: Plan) -> str:
    return table(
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


def _studies_table(plan: Plan) -> str:
    rows = []
    for study in plan.studies:
        time = "not known yet" if study.seconds is None else duration(study.seconds)
        rows.append([study.name, study.kind, study.atoms, study.source or "-", study.model, time])
    return table(["study", "kind", "atoms", "from", "model", "time"], rows)


def estimate_line(plan: Plan) -> str:
    work = [f"{len(plan.rungs)} rung(s)"] if plan.rungs else []
    if plan.studies:
        work.append("1 study" if len(plan.studies) == 1 else f"{len(plan.studies)} studies")
    time = duration(plan.wall_seconds)
    if any(study.seconds is None for study in plan.studies):
        time = f"more than {time}"
    return (
        f"Estimate: {time} and {plan.workers * plan.memory_GB:.1f} GB for {' and '.join(work)}, "
        f"on {plan.workers} worker(s) of {plan.resources.threads} thread(s)."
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
