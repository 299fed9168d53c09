"""What may change in a campaign that has begun, and what then becomes of each rung's plan."""

from typing import Any

from aimd_flows.errors import InputError
from aimd_flows.spec.campaign import MOST_STEPS, CampaignSpec, LadderSpec, Settings, differences
from aimd_flows.spec.engine_files import short_digest, with_files
from aimd_flows.spec.model import fixed_model
from aimd_flows.spec.rungs import PROLONG, Rung, in_role, rung_of

_ANOTHER = "That needs a campaign of another name."


def revised(old: CampaignSpec, new: CampaignSpec, retrying: bool) -> CampaignSpec:
    """`new`, remembering the settings under which rungs were planned until now."""
    fixed = differences(_fixed(old), _fixed(new))
    if fixed:
        raise InputError(f"These cannot change: {'; '.join(fixed)}. {_ANOTHER}")
    if new.replicas < old.replicas:
        raise InputError(f"replicas: there are {old.replicas}, and none can be taken away.")
    if not retrying and (changes := new.settings.differences_from(old.settings)):
        raise InputError(f"`extend` only adds. Use `retry` for: {'; '.join(changes)}.")
    ladders = {ladder.name: ladder for ladder in new.ladders}
    for before in old.ladders:
        if before.name not in ladders:
            raise InputError(f"ladders: {before.name!r} has gone. Keep it, and add to it.")
        _require_same_start(before, ladders[before.name])
    if any(new.ladder_places[name] != place for name, place in old.ladder_places.items()):
        raise InputError("ladders: keep their order, and put new ones last.")
    # Whatever else changes in a study, its plan then asks for other jobs, and none is deleted.
    kinds = {study.name: study.kind for study in new.studies}
    if gone := [study.name for study in old.studies if kinds.get(study.name) != study.kind]:
        raise InputError(f"studies: {gone[0]!r} has gone. Keep it, and add to the list.")
    earlier = list(old.earlier)
    if _kept_by_rungs(old.settings) != _kept_by_rungs(new.settings):
        earlier.append(old.settings)
    return new.model_copy(update={"earlier": earlier})


def continues(old: CampaignSpec, new: CampaignSpec) -> bool:
    """Whether `extend` and `retry` can have made `new` out of `old`."""
    try:
        revised(old, new, retrying=True)
    except InputError:
        return False
    before, after = ([_kept_by_rungs(x) for x in (*s.earlier, s.settings)] for s in (old, new))
    return after[: len(before)] == before


def _kept_by_rungs(settings: Settings) -> dict[str, Any]:
    """All but the budget, of which the latest holds for every rung."""
    return with_files(settings.model_dump(exclude={"engine": {"budget_s"}}), short_digest)


def _fixed(spec: CampaignSpec) -> dict[str, Any]:
    settings = spec.comparable()
    fixed = {key: settings[key] for key in ("seed", "structure", "prepare")}
    return fixed | {"engine": fixed_model(settings["engine"])}


def _require_same_start(old: LadderSpec, new: LadderSpec) -> None:
    where, points = f"ladders: {old.name!r}", old.points()
    if new.points()[: len(points)] != points:
        raise InputError(
            f"{where} must begin with the {len(points)} state points that it has, ending at "
            f"{points[-1].label()}. Add new ones after them, or in a new ladder."
        )
    if (new.after_ladder, new.after_index) != (old.after_ladder, old.after_index):
        raise InputError(
            f"{where} would start from another rung. Name its present one by its state point, as "
            f"in after: {{ladder: {old.after_ladder}, pressure: 2 GPa}}."
        )
    rules = [
        x.search and (x.search.resolution, x.search.replicas, x.search.hysteresis)
        for x in (old, new)
    ]
    kinds = [(x.ensemble, x.exploring_atoms, x.rewind) for x in (old, new)]
    if kinds[0] != kinds[1] or rules[0] != rules[1]:
        raise InputError(
            f"{where} cannot change its ensemble, atoms, rewind or search, but for a budget."
        )


def afresh(spec: CampaignSpec, rung: Rung) -> Rung:
    """Its plan under the latest settings, for a rung that starts from its first step."""
    ladder = spec.ladder(rung.ladder)
    planned = rung_of(spec, ladder, rung.index, rung.point, rung.replica, rung.parent)
    return in_role(planned, ladder, rung.role)


def replanned(old: CampaignSpec, new: CampaignSpec, rung: Rung) -> Rung:
    """Afresh, but with any time that it had been given beyond its ladder's."""
    planned_fs = afresh(old, rung).production_steps * old.dynamics.timestep_fs
    extra_fs = rung.production_steps * rung.own_spec(old).dynamics.timestep_fs - planned_fs
    return longer_by(afresh(new, rung), max(0, round(extra_fs / new.dynamics.timestep_fs)))


def lengthened(spec: CampaignSpec, rung: Rung) -> Rung:
    """To its ladder's production, under its own settings. It never gets shorter."""
    timesteps = spec.dynamics.timestep_fs, rung.own_spec(spec).dynamics.timestep_fs
    wanted_fs = spec.ladder(rung.ladder).production_steps * timesteps[0]
    missing_fs = wanted_fs - rung.production_steps * timesteps[1]
    if rung.role == PROLONG or missing_fs < 0.99 * max(timesteps):  # no more than rounding
        return rung
    return longer_by(rung, round(missing_fs / timesteps[1]))


def only_length_differs(one: Rung, other: Rung) -> bool:
    return one.model_copy(update={"production_steps": other.production_steps}) == other


def longer_by(rung: Rung, steps: int) -> Rung:
    if rung.production_steps + steps > MOST_STEPS:
        raise InputError(f"{rung.key} would have more than {MOST_STEPS:.0e} steps. Check the unit.")
    return rung.model_copy(update={"production_steps": rung.production_steps + steps})
