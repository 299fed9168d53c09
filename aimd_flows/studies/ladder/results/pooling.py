"""Whether campaigns are of one substance under one model, and so may share a phase diagram."""

from collections.abc import Sequence

from ase.data import chemical_symbols
from ase.formula import Formula

from aimd_flows.engines.registry import theory_of
from aimd_flows.errors import InputError
from aimd_flows.spec.model import model_differences, teacher_of
from aimd_flows.store.documents import Document, Store

_BUILT = {"geo2-quartz": "GeO2"}  # the builders of compounds


def require_alike(store: Store, campaigns: Sequence[Document]) -> None:
    first = campaigns[0]
    for other in campaigns[1:]:
        if difference := _difference(store, first, other):
            raise InputError(
                f"campaign: {first['name']} and {other['name']} differ in their {difference}, so "
                "they share no phase diagram. Leave one out."
            )


def _difference(store: Store, *pair: Document) -> str | None:
    elements = [", ".join(sorted(x["spec"]["structure"]["elements"])) for x in pair]
    if elements[0] != elements[1]:
        return f"elements ({' against '.join(elements)})"
    formulas = [composition(store, campaign) for campaign in pair]
    if formulas[0] != formulas[1] or None in formulas:
        return f"composition ({' against '.join(x or 'unknown' for x in formulas)})"
    engines = [campaign["spec"]["engine"] for campaign in pair]
    theories = [theory_of(engine["name"]) for engine in engines]
    if theories[0] != theories[1]:
        return f"theory ({' against '.join(theories)})"
    # Surrogates of one reference DFT stand for the same model.
    if settings := model_differences(teacher_of(engines[0]), teacher_of(engines[1])):
        return f"model ({'; '.join(f'engine.{setting}' for setting in settings)})"
    return None


def composition(store: Store, campaign: Document) -> str | None:
    """The empirical formula, or None for an imported compound too large to have been stored."""
    structure = campaign["spec"]["structure"]
    if len(structure["elements"]) == 1:
        return structure["elements"][0]
    if structure["builder"] in _BUILT:
        return _BUILT[structure["builder"]]
    if content := structure["content"]:
        symbols = [chemical_symbols[number] for number in content["numbers"]]
    else:
        rungs = store.rungs({"campaign_id": campaign["_id"]}, ["plan.key"], limit=1)
        snapshot = store.curves(rungs[0]["_id"]).get("snapshot") if rungs else None
        symbols = snapshot["symbols"] if snapshot else []
    if len(symbols) != structure["atoms"]:
        return None
    return Formula.from_list(sorted(symbols)).reduce()[0].format("metal")
