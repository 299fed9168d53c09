"""The `learn` study that a campaign adds for its ladders, if its file lists none."""

from collections.abc import Iterator
from itertools import count

from aimd_flows.errors import InputError
from aimd_flows.spec.campaign import LEARN, CampaignSpec, LadderSpec, StudySpec
from aimd_flows.spec.campaign_file import CampaignFile
from aimd_flows.spec.model import is_frozen

_FEWEST_LABELS = 8
_UNITS = {"temperature_K": "K", "pressure_GPa": "GPa", "density_g_cm3": "g/cm3"}


def with_learning(
    spec: CampaignSpec, exploring: list[LadderSpec], begun: CampaignSpec | None
) -> CampaignSpec:
    """With a potential and nothing `exploring`, the study waits for a rung to leave the former.

    Args:
        begun: The campaign as it is stored. It keeps its range, since with another one it would
            learn anew, and so run all its rungs anew.
    """
    if not (spec.ladders and is_frozen(spec.engine)):
        return spec
    if listed := spec.ladders_study:
        if others := set(spec.structure.elements) - set(spec.structure_of(listed).elements):
            raise InputError(
                f"studies.{spec.studies.index(listed)}.structure: the ladders run on this study's "
                f"potential, and it has no {min(others)}. Remove this key."
            )
        return spec
    own = begun.ladders_study if begun else None
    taken = {name.lower() for name in (*spec.ladder_places, *(x.name for x in spec.studies))}
    if own and own.added and own.name in taken:
        raise InputError(f"name: the ladders' own learning is called {own.name!r}. Choose another.")
    if own is None or not own.added:
        names = (f"{LEARN}{number if number > 1 else ''}" for number in count(1))
        own = StudySpec(
            kind=LEARN,
            name=next(name for name in names if name not in taken),
            keys=_keys(spec, exploring),
            source=None,
            structure=None,
            engine=None,
            target_error=None,
            budget_s=None,
            added=True,
        )
    return spec.model_copy(update={"studies": [*spec.studies, own]})


def _keys(spec: CampaignSpec, exploring: list[LadderSpec]) -> dict[str, object]:
    if (given := spec.engine.get("digest")) and not exploring:
        return {}
    ladders = [*spec.ladders, *exploring]
    kelvins = [x for ladder in ladders for x in ladder.temperature_K]
    if spec.dynamics.melt_steps and spec.dynamics.melt_temperature_K:
        kelvins.append(spec.dynamics.melt_temperature_K)
    key = "pressure_GPa" if _mostly_npt(spec) else "density_g_cm3"
    values = [x for ladder in ladders for x in getattr(ladder, key)]
    keys = {"temperature_K": [min(kelvins), max(kelvins)], key: [min(values), max(values)]}
    labels = max(_FEWEST_LABELS, sum(len(ladder.points()) for ladder in exploring))
    return {**keys, "labels": labels} if given else {**keys}


def _mostly_npt(spec: CampaignSpec) -> bool:
    """A `learn` study takes pressures or densities, and not both."""
    pressures = [point.pressure_GPa for ladder in spec.ladders for point in ladder.points()]
    return 2 * pressures.count(None) <= len(pressures)


def learning_notices(file: CampaignFile, spec: CampaignSpec) -> list[str]:
    """What becomes of keys and states that a frozen surrogate does not take as they are typed."""
    if file.learn is None or not is_frozen(spec.engine):
        return []
    study, notices = spec.ladders_study, []
    learning = study is not None and study.added and not study.is_idle
    if file.learn.explore and learning:
        notices.append(
            "learn.explore: a frozen surrogate runs no training ladders. It first learns over the "
            "range of their states and the ladders', in short runs of its own choice."
        )
    elif file.learn.explore:
        notices.append(
            "learn.explore: a frozen surrogate runs no training ladders, so this key is ignored. A "
            "`learn` study says where it learns."
        )
    if "label_interval" in file.learn.model_fields_set:
        notices.append(
            "learn.label_interval: a frozen surrogate learns no frames as it runs, so this key is "
            "ignored."
        )
    if file.learn.pilots and study:
        notices.append("learn.pilots: ladders run none. This key is for other studies.")
    if learning and len({bool(ladder.pressure_GPa) for ladder in spec.ladders}) > 1:
        notices.append(
            "The ladders have both pressures and densities, and the surrogate first learns over "
            f"their {'pressures' if _mostly_npt(spec) else 'densities'}. To cover both, list two "
            "`learn` studies, the second `from` the first."
        )
    if study and not study.added:
        notices += _not_learned(spec, study)
    return notices


def _not_learned(spec: CampaignSpec, study: StudySpec) -> Iterator[str]:
    """What the ladders' potential leaves out, if it comes from studies that the file lists."""
    lessons = [x for x in (study, *spec.sources_of(study)) if x.kind == LEARN]
    for other in (x for x in spec.studies if x.kind == LEARN and x not in lessons):
        yield (
            f"The ladders run on the potential of {study.name}, the last `learn` study, which does "
            f"not know what {other.name} learns. Join them with `from`."
        )
    for key, unit in _UNITS.items():
        if spec.engine.get("digest") or not all(lesson.keys[key] for lesson in lessons):
            continue
        ends = [end for lesson in lessons for end in lesson.keys[key]]
        values = [x for ladder in spec.ladders for x in getattr(ladder, key)]
        if beyond := [x for x in values if not min(ends) <= x <= max(ends)]:
            yield (
                f"A ladder goes to {beyond[-1]:g} {unit}, and the surrogate learns only from "
                f"{min(ends):g} to {max(ends):g}. If a rung leaves the trusted region, all start "
                "again."
            )
