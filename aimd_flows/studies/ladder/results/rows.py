"""A rung's document as one flat row: what `query` prints and `Results.rungs` gives."""

import os
from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any, NamedTuple

from aimd_flows.analysis.statistics.length import length_advice, needed_ps
from aimd_flows.store.documents import Document, Store
from aimd_flows.store.home import TRAJECTORY, Home
from aimd_flows.studies.ladder.results.provenance import INCLUDES_TS, Model, levels_model

# Each gives the keys <name>_<unit> and <name>_error_<unit>.
QUANTITIES = {
    "temperature": "K",
    "pressure": "GPa",
    "density": "g_cm3",
    "energy": "eV_per_atom",
    "enthalpy": "eV_per_atom",
    "gap": "eV",
    "raw_pressure": "GPa",
    "pulay": "GPa",
    "dft_force_difference": "eV_per_A",
    "dft_pressure_difference": "GPa",
    "dft_energy_difference": "eV_per_atom",
}
TOO_SHORT = "Too short"  # how each such warning begins

_IDENTITY = ("campaign", "rung", "state", "ladder", "index", "replica", "parent", "ensemble")
_SYSTEM = (
    "role",
    "exploring",
    "engine",
    "theory",
    "elements",
    "atoms",
    "steps",
    "planned_steps",
    "frames",
    "production_ps",
)
_TARGETS = ("temperature_K", "pressure_GPa", "density_g_cm3")
_ANALYSED = (
    *("p4_fraction", "p4_fraction_error", "coordination", "coordination_error"),
    *("diffusion_cm2_s", "diffusion_error_cm2_s", "crystallinity", "crystallinity_error"),
    *("matter", "lattice", "electronic_state"),
    *("dos_at_fermi_per_eV_per_atom", "dos_at_fermi_error_per_eV_per_atom"),
)
_AS_ANALYSED = (
    "level_frames",
    *("coordination_rule", "coordination_radius_A", "coordination_radius_error_A"),
)
COLUMNS = (
    *_IDENTITY,
    *_SYSTEM,
    *(f"target_{name}" for name in _TARGETS),
    *(f"{name}{part}_{unit}" for name, unit in QUANTITIES.items() for part in ("", "_error")),
    *_ANALYSED,
    *("too_short", "agrees_with_dft", "warnings", "analysis_warnings", "error"),
    *("wall_time_s", "seconds_per_step", "seed", "trajectory"),
    *("model", "energy_includes_TS", "levels_model", "broadening_eV", "p4_bond_A"),
    *_AS_ANALYSED,
    *("coordination_by_element", "coordination_error_by_element"),
    *("needed_production_ps", "advice", "potential"),
)
_MEANS = [(name, f"{name}_{unit}", f"{name}_error_{unit}") for name, unit in QUANTITIES.items()]
_PLANNED = ("ladder", "index", "replica", "parent", "ensemble", "role", "seed")
_OWN = (
    *("campaign", "state", "engine", "theory", "elements", "atoms"),
    *("steps", "planned_steps", "frames", "error", "wall_time_s"),
)
_LEVELS = ("levels_model", "levels_engine")
# Importing ASE for its table would double the time that `query` takes to start.
_ELEMENTS = """
    H He Li Be B C N O F Ne Na Mg Al Si P S Cl Ar K Ca Sc Ti V Cr Mn Fe Co Ni Cu Zn Ga Ge As Se Br
    Kr Rb Sr Y Zr Nb Mo Tc Ru Rh Pd Ag Cd In Sn Sb Te I Xe Cs Ba La Ce Pr Nd Pm Sm Eu Gd Tb Dy Ho Er
    Tm Yb Lu Hf Ta W Re Os Ir Pt Au Hg Tl Pb Bi Po At Rn Fr Ra Ac Th Pa U Np Pu Am Cm Bk Cf Es Fm Md
    No Lr Rf Db Sg Bh Hs Mt Ds Rg Cn Nh Fl Mc Lv Ts Og
""".split()  # noqa: SIM905
#: All that `rung_rows` reads.
ROW_FIELDS = (
    *_OWN,
    *("campaign_id", "potential"),
    *(f"plan.{name}" for name in ("key", "point", "exploring_atoms", "revision", *_PLANNED)),
    *(f"summary.{name}" for name in ("production_ps", "too_short", "agrees_with_dft", "warnings")),
    "summary.needed_production_ps",
    "summary.averages",
    *(f"analysis.{name}" for name in ("warnings", *_ANALYSED, *_AS_ANALYSED, *_LEVELS)),
    *("analysis.options.broadening_eV", "analysis.options.bond_A"),
    *(f"analysis.coordination_{symbol}{part}" for symbol in _ELEMENTS for part in ("", "_error")),
)
_JUDGED = ("temperature", "pressure", "density", "energy", "enthalpy")
_AIMED_SAMPLES = 50  # as in analysis/statistics.py, which would bring SciPy
_BLANK_ROW: dict[str, Any] = dict.fromkeys(COLUMNS)


class _Campaign(NamedTuple):
    model: Callable[[int, str | None], Model]  # of a revision, on a frozen potential
    imported: bool
    home: Home | None  # if its files can be reached
    potential: str | None  # the frozen one that its rungs were last given


def rung_rows(store: Store, documents: Iterable[Document]) -> list[dict[str, Any]]:
    """Whole rows, for one request to the database however many there are."""
    documents = list(documents)
    campaigns = _campaigns(store, {document["campaign_id"] for document in documents})
    rows = [rung_row(document) for document in documents]
    for row, document in zip(rows, documents, strict=True):
        if campaign := campaigns.get(document["campaign_id"]):  # or else it is being removed
            _add_model(row, document, campaign)
            if row["too_short"] and row["production_ps"]:
                _add_advice(row, document, campaign.imported)
    return rows


def _campaigns(store: Store, identifiers: set[str]) -> dict[str, _Campaign]:
    fields = ["spec.engine", "spec.earlier.engine", "origin", "home", "potential"]
    found = {}
    for campaign in store.database.campaigns.find({"_id": {"$in": list(identifiers)}}, fields):
        revisions = [*campaign["spec"].get("earlier", []), campaign["spec"]]
        model = cache(partial(_model, [settings["engine"] for settings in revisions]))
        homes = store.home, Home.locate(campaign.get("home", store.home.path))
        home = next((x for x in homes if os.path.exists(x.campaign_file(campaign["_id"]))), None)
        found[campaign["_id"]] = _Campaign(
            model, "origin" in campaign, home, campaign.get("potential")
        )
    return found


def _model(engines: list[Document], revision: int, potential: str | None) -> Model:
    engine = engines[min(revision, len(engines) - 1)]
    return Model.of(engine | {"digest": potential} if potential else engine)


def _add_model(row: dict[str, Any], document: Document, campaign: _Campaign) -> None:
    potential = row["potential"] or campaign.potential
    model = campaign.model(document["plan"].get("revision", 0), potential)
    row["model"], row["levels_model"] = model.label, levels_model(document, model, campaign.home)
    if model.warnings and row["steps"] and not row["exploring"]:
        row["warnings"] = row["warnings"] + model.warnings
    if row["energy_eV_per_atom"] is not None:
        row["energy_includes_TS"] = model.includes_TS or INCLUDES_TS in row["warnings"]


def _add_advice(row: dict[str, Any], document: Document, imported: bool) -> None:
    """Say in the warning of a rung that is too short how long would do."""
    summary, extend = document["summary"], None
    row["needed_production_ps"] = summary.get("needed_production_ps") or _older_need(summary)
    if row["state"] == "completed" and not imported:
        extend = extend_command(document["campaign_id"], row["rung"])
    row["advice"] = length_advice(row["needed_production_ps"], row["production_ps"], extend)
    row["warnings"] = [
        f"{warning} {row['advice']}" if warning.startswith(TOO_SHORT) else warning
        for warning in row["warnings"]
    ]


def _older_need(summary: Document) -> float:
    """For a summary that was stored without it, from the effective samples of its averages."""
    growth = [
        max(2.0, _AIMED_SAMPLES / found["effective_samples"])
        for name, found in summary["averages"].items()
        if name in _JUDGED and not found.get("reliable", True)
    ]
    return needed_ps(max(growth, default=1.0), summary["production_ps"])


def extend_command(campaign_id: str, key: str) -> str:
    """Neither a campaign's id nor a rung's key holds anything that a shell would read."""
    return f"aimd-flows extend {campaign_id} --rung {key}"


def rung_row(document: Document) -> dict[str, Any]:
    """Without the models and the advice, which need its campaign. Show rows from `rung_rows`."""
    plan, summary, steps = document["plan"], document["summary"], document["steps"]
    row, analysis = _BLANK_ROW.copy(), document.get("analysis") or {}
    for name in _OWN:
        row[name] = document[name]
    for name in _PLANNED:
        row[name] = plan[name]
    for name in _TARGETS:
        row[f"target_{name}"] = plan["point"][name]
    row.update(
        measured_columns(summary["averages"], analysis),
        rung=plan["key"],
        potential=document.get("potential"),
        exploring=bool(plan.get("exploring_atoms")),
        agrees_with_dft=summary.get("agrees_with_dft"),
        production_ps=summary["production_ps"],
        too_short=summary["too_short"],
        warnings=summary["warnings"],
        analysis_warnings=analysis.get("warnings", []),
        seconds_per_step=document["wall_time_s"] / steps if steps else None,
        trajectory=f"campaigns/{document['_id']}/{TRAJECTORY}" if document["frames"] else None,
    )
    if analysis:
        _add_settings(row, analysis)
    return row


def _add_settings(row: dict[str, Any], analysis: Document) -> None:
    for name in _AS_ANALYSED:
        row[name] = analysis.get(name)
    options = analysis.get("options", {})
    if row["level_frames"]:
        row["broadening_eV"] = options.get("broadening_eV")
    if row["p4_fraction"] is not None:
        row["p4_bond_A"] = options.get("bond_A")
    if row["coordination"] is None:
        return
    elements = row["elements"]
    keys = ["coordination"] if len(elements) == 1 else [f"coordination_{x}" for x in elements]
    for part in ("", "_error"):
        values = (analysis.get(key + part) for key in keys)
        row[f"coordination{part}_by_element"] = dict(zip(elements, values, strict=True))


def measured_columns(averages: dict[str, Any], analysis: dict[str, Any]) -> dict[str, Any]:
    values = {}
    for name, mean_key, error_key in _MEANS:
        found = averages.get(name, {})
        values[mean_key], values[error_key] = found.get("mean"), found.get("error")
    return values | {name: analysis.get(name) for name in _ANALYSED}


def csv_rows(rows: Iterable[dict[str, Any]]) -> list[dict[str, Any]]:
    """For a spreadsheet, where the slope of a solid's vibrations would pass for its diffusion."""
    blank = {"diffusion_cm2_s": None, "diffusion_error_cm2_s": None}
    return [row if row["matter"] in (None, "liquid") else row | blank for row in rows]


def analysis_rows(store: Store, documents: list[Document]) -> list[dict[str, Any]]:
    """Whole analyses, with what made them."""
    found = []
    for document, row in zip(documents, rung_rows(store, documents), strict=True):
        keys = ["model", "levels_model", "broadening_eV"] if row["level_frames"] else ["model"]
        found.append(analysis_row(document) | {key: row[key] for key in keys})
    return found


def analysis_row(document: dict[str, Any]) -> dict[str, Any]:
    names = {"campaign": document["campaign"], "rung": document["plan"]["key"]}
    names["theory"] = document["theory"]
    return names | document["analysis"] | {"curves": [*document["analysis"]["curves"], "series"]}
