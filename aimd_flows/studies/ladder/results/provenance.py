"""The model and the analysis settings behind a rung's numbers, and how rungs differ in them.

These are worked out when a rung is read, so that rungs stored by any version have them.
"""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from aimd_flows.analysis.options import FIRST_MINIMUM, SMOOTH
from aimd_flows.errors import InputError, RunError
from aimd_flows.spec.model import (
    checker_of,
    electronic_temperature,
    is_frozen,
    is_own_dft,
    model_label,
)
from aimd_flows.store.home import Home, read_json

Row = Mapping[str, Any]
LATEST_EVALUATION = "evaluated/latest.json"  # in a rung's folder
INCLUDES_TS = "The electrons' entropy is not known, so energy and enthalpy include its −TS."
_TEACHER_WITHOUT_PULAY = (
    "The surrogate learned CPMD's stress with no Pulay correction. At a low cutoff its pressure "
    "can be too low by tens of GPa, and its density in NPT too high."
)
#: Each kind of setting, and how a sentence on a difference in it begins.
SETTINGS = {
    "model": "The models differ",
    "energy": "Energy and enthalpy differ in meaning",
    "levels_model": "The DoS are of different models",
    "broadening": "The DoS differ in their broadening",
    "coordination": "Neighbours are counted differently",
    "p4_bond": "The P4 fractions differ in their bond length",
}
_BY_NEIGHBOURS = {
    "coordination",
    "rdf_by_coordination",
    "angles",
    "second_shell_angles",
    "structure_series",
}
_MOST_GROUPS_NAMED = 4
_MOST_RUNGS_NAMED = 2


class Model(NamedTuple):
    """What every rung under one engine's settings shares."""

    label: str
    levels_label: str | None  # of the eigenvalues that its own dynamics samples
    levels_engine: str | None  # likewise, only the name and the functional
    includes_TS: bool
    warnings: list[str]

    @classmethod
    def of(cls, engine: Mapping[str, Any]) -> Model:
        teacher = checker_of(engine)
        if not is_own_dft(teacher) or "xc" not in teacher:
            return cls(model_label(engine), None, None, False, [])
        names = model_label(engine), model_label(teacher), f"{teacher['name']}, {teacher['xc']}"
        if "teacher" not in engine:
            return cls(*names, False, [])
        # A surrogate is fitted to the free energy, to which the reference forces belong. The
        # series of a frozen one says whether it knows the entropy.
        includes_TS = bool(electronic_temperature(teacher)) and not is_frozen(engine)
        warnings = [INCLUDES_TS] if includes_TS else []
        if teacher["name"] == "cpmd":
            warnings.append(_TEACHER_WITHOUT_PULAY)
        return cls(*names, includes_TS, warnings)


def levels_model(document: Mapping[str, Any], model: Model, home: Home | None) -> str | None:
    """Of a rung's analysis. An older one stored only the engine's name and the functional.

    Its folder then tells whether `analyze --levels` has been run, and with what settings.
    """
    analysis = document.get("analysis") or {}
    if "levels_model" in analysis or "levels_engine" not in analysis:
        return analysis.get("levels_model")
    if home is not None:
        with suppress(OSError, InputError, RunError):
            latest = read_json(home.job_path(document["_id"]) / LATEST_EVALUATION)
            return model_label(latest["engine"])
    if analysis["levels_engine"] == model.levels_engine:
        return model.levels_label
    return f"{analysis['levels_engine']}, other settings unknown"


def setting_text(row: Row, kind: str) -> str | None:
    """One of a row's SETTINGS in a few words, or None if it has no value that depends on it."""
    if kind == "energy":
        return {True: "E − TS", False: "E", None: None}[row["energy_includes_TS"]]
    if kind == "broadening":
        return None if row["broadening_eV"] is None else f"{row['broadening_eV']:g} eV"
    if kind == "p4_bond":
        return None if row["p4_bond_A"] is None else f"bonds under {row['p4_bond_A']:g} Å"
    if kind == "coordination":
        rule = row["coordination_rule"]
        if rule == "radius":
            return f"within {row['coordination_radius_A']:g} Å"
        # The first minimum moves with the state point, and is still one rule.
        words = {FIRST_MINIMUM: "within the first minimum of g(r)", SMOOTH: "the smooth count"}
        return words.get(rule)
    return row[kind]


def curve_settings(row: Row, curve: str) -> dict[str, Any]:
    """The row's keys that say what made one of its curves."""
    keys = ["model"]
    if curve in ("gap", "participation", "dos", "dos_windows"):
        keys += ["levels_model", "level_frames"]
    if curve in ("dos", "dos_windows"):
        keys.append("broadening_eV")
    elif curve in _BY_NEIGHBOURS:
        keys += ["coordination_rule", "coordination_radius_A"]
    if row["p4_bond_A"] is not None and ("p4" in curve or curve == "structure_series"):
        keys.append("p4_bond_A")
    return {key: row[key] for key in keys}


def unlike(rows: Iterable[Row], kinds: Iterable[str] = SETTINGS) -> dict[str, str]:
    """A sentence for each kind of setting in which the rows differ. Empty if they are alike."""
    rows, sentences = list(rows), {}
    several_campaigns = len({row["campaign"] for row in rows}) > 1
    for kind in kinds:
        groups: dict[str, list[Row]] = {}
        for row in rows:
            if (text := setting_text(row, kind)) is not None:
                groups.setdefault(text, []).append(row)
        if len(groups) > 1:
            sentences[kind] = _sentence(kind, groups, several_campaigns)
    return sentences


def _sentence(kind: str, groups: dict[str, list[Row]], several_campaigns: bool) -> str:
    parts = []
    for text, rows in list(groups.items())[:_MOST_GROUPS_NAMED]:
        if len(rows) > _MOST_RUNGS_NAMED:
            who = f"{len(rows)} rungs"
        elif several_campaigns:
            who = " and ".join(f"{row['campaign']}/{row['rung']}" for row in rows)
        else:
            who = " and ".join(row["rung"] for row in rows)
        parts.append(f"{text} ({who})")
    if len(groups) > _MOST_GROUPS_NAMED:
        parts.append(f"and {len(groups) - _MOST_GROUPS_NAMED} more")
    return f"{SETTINGS[kind]}: {'; '.join(parts)}."
