"""The settings in words, for a methods section."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

from aimd_flows.spec.kpoints import kpts_words

_METHODS = {
    "cp": "Car-Parrinello dynamics",
    "bo": "Born-Oppenheimer dynamics",
    "free-energy": "Born-Oppenheimer dynamics on the electronic free energy",
}


def sentences(settings: Mapping[str, Any], ensembles: Collection[str]) -> Iterator[str]:
    """Of an imported run, only what the first sentence needs is known."""
    chosen, imported = settings["pseudopotentials"], "chain_length" not in settings
    files = chosen if imported else [found["file"] for found in chosen.values()]
    what = _METHODS[settings["method"]] if ensembles else "DFT on single frames"
    yield (
        f"We ran {what} in CPMD, with the {settings['xc'].upper()} "
        f"functional, the pseudopotential files {', '.join(files)} and plane waves up to "
        f"{settings['cutoff_Ry']:g} Ry."
    )
    if "kpts" in settings:
        yield f"The Brillouin zone was sampled with {kpts_words(settings['kpts'])}."
    if imported:
        yield from _further_model(settings)
    if not ensembles:
        return
    if imported:
        if thermostat := settings.get("thermostat"):
            yield f"The ions' thermostat was {thermostat}."
        yield "The run was set up outside aimd-flows: take its other settings from its input."
        return
    yield f"The thermostat was a Nosé-Hoover chain of length {settings['chain_length']}."
    if settings["method"] == "cp":
        yield (
            f"The orbitals had a fictitious mass of {settings['electron_mass_au']:g} a.u., and a "
            f"thermostat of their own at {settings['electron_frequency_per_cm']:g} cm⁻¹."
        )
    if settings["method"] == "free-energy":
        kelvin = settings["electronic_temperature_K"]
        smeared = f"{kelvin:g} K" if kelvin else "the ions' temperature"
        yield f"The electrons were at {smeared}."
    if "npt" in ensembles:
        yield (
            f"In NPT the cell varied isotropically, with a basis of {settings['npt_cutoff_Ry']:g} "
            f"Ry held to that cutoff by a step of height {settings['step_height_Ry']:g} Ry and "
            f"width {settings['step_width_Ry']:g} Ry."
        )
    if settings["pulay_cutoff_Ry"] and set(ensembles) - {"npt"}:
        yield (
            "Pressures at a fixed volume include a Pulay correction, from sampled frames at "
            f"{settings['pulay_cutoff_Ry']:g} Ry."
        )
    if settings["template"] or any(settings["keywords"].values()):
        yield "The inputs had further keywords or a template of our own."


def _further_model(settings: Mapping[str, Any]) -> Iterator[str]:
    """In the words of an imported run's input."""
    if kelvin := settings.get("electronic_temperature_K"):
        yield f"The electrons were at {kelvin:g} K."
    given = [settings[key] for key in ("spin", "kpoints", "dispersion") if key in settings]
    if "charge" in settings:
        given.append(f"CHARGE {settings['charge']:g}")
    if given := given + settings.get("other_model_keywords", []):
        yield f"The input also had {'; '.join(given)}."
