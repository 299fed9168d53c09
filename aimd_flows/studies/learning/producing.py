"""Any study on a frozen surrogate: learn, run pilots, freeze, and produce.

A potential's digest is in the key of every job that runs on it. So when it has learned more, all
that rested on the old one is planned again, and superseded.
"""

from typing import Any

from aimd_flows.errors import InputError, RunError
from aimd_flows.spec.campaign import CampaignSpec, StudySpec
from aimd_flows.spec.model import is_frozen
from aimd_flows.studies.protocol import Attempt, Outcome, Plan, Study
from aimd_flows.studies.registry import study_class
from aimd_flows.views.formats import duration

LEARN = "learn"
_FIRST_SHARE = 0.6  # of the budget, for learning from nothing
_PILOT_SHARE, _PILOT_SECONDS = 0.35, 120.0  # of the budget that is left; and of a pilot's own
_FIRST_FRAMES, _MOST_FRAMES = 4, 120  # of one pilot
_MOST_SETBACKS = 8


def learns(study: Study) -> bool:
    return is_frozen(study.engine) and study.kind != LEARN


def require_elements(study: Study, campaign: CampaignSpec, spec: StudySpec) -> None:
    """A potential keeps the elements that it began with, and its reference has the campaign's."""
    known = set(campaign.structure.elements)
    if spec.source and not study.engine.get("digest"):
        known &= set(campaign.structure_of(campaign.sources_of(spec)[-1]).elements)
    if others := sorted(study.atoms.symbols.species() - known):
        raise InputError(
            f"structure: the surrogate is for {', '.join(sorted(known))}, not {others[0]}. Let it "
            "first learn a structure with all elements, or give this study an engine of its own."
        )


def first_learning_cost(study: Study, source: str | None) -> tuple[float, list[str]]:
    """For `check`: the core seconds that it learns for before it starts, and warnings."""
    if study.engine.get("digest") or source:
        return 0.0, []
    part = _first_learning(study)
    seconds = part.estimate() or 0.0
    notice = f"The surrogate learns first, for about {duration(seconds)} of one core"
    return seconds, [*part.check(), f"{notice}. Its pilots are not in the estimate."]


def learn_and_produce(study: Study) -> Plan:
    """Returns the study's summary."""
    engine = study.engine
    if not engine.get("digest"):
        engine = (yield _first_learning(study)).engine
    pilots, setbacks = engine["pilots"], 0
    for number in range(1, pilots + _MOST_SETBACKS + 2):
        if pilot := number <= pilots:
            budget_s = min(study.budget_s, _PILOT_SECONDS)
            outcome = yield Attempt(study.on(engine | {"pilot": True}, budget_s), pilot)
        elif (outcome := (yield Attempt(study.on(engine), pilot))).summary:
            return outcome.summary
        elif (setbacks := setbacks + 1) > _MOST_SETBACKS or engine["budget_s"] <= 0:
            break
        engine = yield from _learn_from(study, f"learn{number}", engine, outcome, number < pilots)
    if engine["budget_s"] <= 0:
        raise RunError(
            "The surrogate left its trusted region, and `learn.budget` is spent. Raise it with "
            "`aimd-flows retry NAME --set learn.budget=…`."
        )
    raise RunError(
        f"The surrogate left its trusted region {setbacks} times, in spite of new labels. Put a "
        "`learn` study with a wider range before this one, and name it in `from`."
    )


def _first_learning(study: Study) -> Study:
    budget_s = _FIRST_SHARE * study.engine["budget_s"]
    return study.part(study_class(LEARN), LEARN, budget_s=budget_s, **study.states())


def _learn_from(
    study: Study, name: str, engine: dict[str, Any], outcome: Outcome, interim: bool
) -> Plan:
    """Returns the engine's settings with a new potential, and with less budget."""
    from aimd_flows.studies.learning.labelling import choose_frames  # slow to import
    from aimd_flows.studies.learning.study import fitted, labelled

    frames = yield study.job(
        f"{name}-frames", choose_frames, engine=engine, sources=outcome.jobs, count=_MOST_FRAMES
    )
    if not frames["visits"]:
        return engine

    def part(first: int, last: int) -> dict[str, Any]:
        return {key: x[first:last] for key, x in frames.items()}

    # The first few show what a frame of this size costs.
    jobs, spent = yield from labelled(study, name, engine, part(0, _FIRST_FRAMES))
    label_s = max(spent["seconds"] / min(_FIRST_FRAMES, len(frames["visits"])), 1e-6)
    count = min(len(frames["visits"]), int(_PILOT_SHARE * engine["budget_s"] / label_s))
    spent_s = spent["seconds"]
    if count > _FIRST_FRAMES:
        more, spent = yield from labelled(study, f"{name}-more", engine, part(_FIRST_FRAMES, count))
        jobs, spent_s = [*jobs, *more], spent_s + spent["seconds"]
    engine = yield from fitted(study, f"{name}-fit", engine, jobs, final=not interim)
    return engine | {"budget_s": engine["budget_s"] - spent_s}
