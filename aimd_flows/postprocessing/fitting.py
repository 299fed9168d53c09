"""What `aimd-flows fit` does with its sources: fit, test, and write a folder."""

from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ase import Atoms

from aimd_flows import __version__
from aimd_flows.engines.provenance import software_versions
from aimd_flows.engines.registry import SURROGATE, engine_class
from aimd_flows.errors import InputError
from aimd_flows.mlip import bundle
from aimd_flows.mlip.accuracy import by_phase
from aimd_flows.mlip.ace import fitting as ace
from aimd_flows.mlip.ace.pace import MOST_ELEMENTS
from aimd_flows.mlip.ace.potential import ACEPotential
from aimd_flows.mlip.ace.training import STEPS
from aimd_flows.mlip.calculator import beyond_labels, depends_on_electrons
from aimd_flows.mlip.folds import Prediction
from aimd_flows.mlip.labels import ATOM, COOLING, ENTROPY_TERM, KELVIN, differences, is_bulk
from aimd_flows.mlip.pod import fitting as pod
from aimd_flows.mlip.pod.potential import Potential as PODPotential
from aimd_flows.mlip.potentials import AnyPotential
from aimd_flows.mlip.stability import stability
from aimd_flows.postprocessing.fit_sources import TrainingData, without_repeats
from aimd_flows.spec.engine_files import short_digest, with_files
from aimd_flows.store.home import write_json
from aimd_flows.views.figures.drawing import rendered
from aimd_flows.views.parity import parity_figures

ACE, POD = "ace", "pod"
_HELD_OUT_FROM = {ACE: "a shorter fit to the other four fifths", POD: "five-fold cross-validation"}
Say = Callable[[str], None]


class Request(NamedTuple):
    model: str = ACE
    refit: bool = False
    steps: int | None = None  # of the optimiser
    temperature_K: float | None = None  # of the stability test, and of the electrons for LAMMPS
    md_steps: int | None = None  # of each run of that test; 0 skips it


def fit_into(
    folder: Path, sources: Sequence[TrainingData], request: Request, say: Say
) -> dict[str, Any]:
    """Returns what provenance.json holds."""
    software = {"aimd-flows": __version__, "lammps": _lammps_version(request.model == POD)}
    software |= software_versions(("numba", "vesin"))
    first, held_out = sources[0], list[Prediction]()
    potential: AnyPotential
    if len(sources) == 1 and first.potential and request.model == ACE and not request.refit:
        if request.steps:
            raise InputError(f"--steps: {first.name} is written as it is. Add --refit to fit anew.")
        potential, labels = first.potential, first.potential.labels
        sources = [first._replace(frames=labels)]
        say(f"Writing potential {potential.digest} as it is. --refit would fit its labels anew.")
        errors = first.errors or {"held_out": [], "held_out_from": None}
    else:
        sources = without_repeats(sources, say)
        labels = [frame for source in sources for frame in source.frames]
        if request.model == POD:
            labels = _without_atoms(labels, say)
            potential, held_out = pod.fit(_unfitted_pod(labels, sources, say), labels, say)
        else:
            kelvin = _settle_electrons(sources, say)
            potential, held_out = ace.fit(
                labels, first.teacher, kelvin, request.steps or STEPS, say
            )
        errors = {"held_out": _errors(held_out), "held_out_from": _HELD_OUT_FROM[request.model]}
    fitted = _predictions(potential, labels)
    record = {
        "model": request.model,
        "digest": potential.digest if isinstance(potential, ACEPotential) else None,
        "elements": list(potential.elements),
        "sources": [source.record() for source in sources],
        "teacher": with_files({"engine": potential.teacher}, short_digest)["engine"],
        "electronic_temperature_K": potential.electronic_temperature_K,
        "depends_on_electronic_temperature": depends_on_electrons(potential),
        "software": software,
        "labels": len(labels),
        "labels_by_reason": dict(Counter(str(x.info.get("reason", "given")) for x in labels)),
        **errors,
        "fitted": _errors(fitted),
        "corrections": list(getattr(potential, "corrections", ())),
        "stability": None,
    }
    if request.md_steps != 0:
        say("Testing its stability")
        record["stability"] = stability(potential, labels, request.temperature_K, request.md_steps)
    with bundle.new_folder(folder) as draft:
        bundle.write_potential(draft, potential, labels)
        record["lammps"] = _for_lammps(draft, potential, sources, request.temperature_K, say)
        for figure in parity_figures(fitted, held_out):
            (draft / f"{figure.name}.png").write_bytes(rendered(figure, ["png"])["png"])
            (draft / f"{figure.name}.csv").write_text(figure.csv(), encoding="utf-8")
        write_json(draft / bundle.PROVENANCE, record)
    return record


def _lammps_version(required: bool) -> str | None:
    try:
        return engine_class(SURROGATE).installation()
    except InputError:
        if required:
            raise
        return None


def _predictions(potential: AnyPotential, labels: Sequence[Atoms]) -> list[Prediction]:
    if isinstance(potential, ACEPotential):
        return ace.predictions(potential, labels)
    return pod.predictions(potential, labels)


def _errors(predictions: Sequence[Prediction]) -> list[dict[str, Any]]:
    return by_phase((label, differences(found, label)) for label, found in predictions)


def _settle_electrons(sources: Sequence[TrainingData], say: Say) -> float | None:
    """The labels' one electronic temperature. If it is to vary, each is left with its own."""
    labels = [frame for source in sources for frame in source.frames]
    tell_slope = all(KELVIN in x.info for x in labels) and any(
        ENTROPY_TERM in x.info or COOLING in x.info for x in labels if is_bulk(x)
    )
    for source in (source for source in sources if len(source.kelvins) == 1):
        for label in source.frames:
            label.info.setdefault(KELVIN, source.kelvins[0])
    kelvins = sorted({float(x.info[KELVIN]) for x in labels if KELVIN in x.info and is_bulk(x)})
    whole = all(KELVIN in label.info for label in labels)
    if whole and (tell_slope or len(kelvins) > 1):
        return None
    for label in labels:
        label.info.pop(KELVIN, None)
    return _compromise_K(kelvins, say)


def _compromise_K(kelvins: Sequence[float], say: Say) -> float | None:
    if len(kelvins) > 1:
        say(
            f"warning: the electronic temperatures range from {kelvins[0]:g} to {kelvins[-1]:g} K, "
            "so the fit is a compromise between their surfaces."
        )
    return (kelvins[0] + kelvins[-1]) / 2 if kelvins else None


def _without_atoms(labels: Sequence[Atoms], say: Say) -> list[Atoms]:
    kept = [label for label in labels if label.info.get("reason") != ATOM]
    if len(kept) < len(labels):
        say(f"{len(labels) - len(kept)} isolated atom(s) are left out of a POD fit.")
    return kept


def _unfitted_pod(
    labels: Sequence[Atoms], sources: Sequence[TrainingData], say: Say
) -> PODPotential:
    elements = sorted({symbol for label in labels for symbol in label.symbols.species()})
    if len(elements) != 1:
        raise InputError(
            f"--model: pod is for one element, and the labels have {', '.join(elements) or 'none'}"
            ". Leave the option out."
        )
    kelvins = sorted({kelvin for source in sources for kelvin in source.kelvins})
    return PODPotential.untrained(elements[0], sources[0].teacher, _compromise_K(kelvins, say))


def _for_lammps(
    folder: Path,
    potential: AnyPotential,
    sources: Sequence[TrainingData],
    temperature_K: float | None,
    say: Say,
) -> dict[str, Any] | None:
    dispersion = next(filter(None, (source.dispersion for source in sources)), None)
    if dispersion:
        fix = "Only an ACE can have it added."
        if isinstance(potential, ACEPotential):
            fix = f"Ask for `dispersion: {dispersion.name}` wherever it is used."
        say(f"warning: the potential leaves out its reference's dispersion. {fix}")
    words = bundle.write_for_lammps(folder, potential, temperature_K, dispersion)
    if words is None:
        say(f"warning: there are no files for LAMMPS, with over {MOST_ELEMENTS} elements.")
    elif isinstance(potential, ACEPotential) and depends_on_electrons(potential):
        kelvin = words["electronic_temperature_K"]
        say(f"The files for LAMMPS have electrons at {kelvin:g} K, which --temperature sets.")
        if warning := beyond_labels(potential, kelvin):
            say(f"warning: {warning}")
    return words
