"""Labels for `fit`: from files, earlier fits, learning campaigns and DFT campaigns."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.stress import full_3x3_to_voigt_6_stress

from aimd_flows.engines.registry import theory_of
from aimd_flows.errors import InputError
from aimd_flows.io import Hints, Notes, read_frames
from aimd_flows.io.reading import FORCE_FIELD, UNCONVERGED
from aimd_flows.mlip.bundle import LABELS
from aimd_flows.mlip.pod.potential import Potential
from aimd_flows.mlip.potentials import locate_potential
from aimd_flows.mlip.settings import smears, surface_of
from aimd_flows.mlip.training_set import labels_of
from aimd_flows.spec.campaign import CampaignSpec, differences
from aimd_flows.spec.model import is_own_dft, teacher_of
from aimd_flows.spec.rungs import Rung
from aimd_flows.store.documents import Store
from aimd_flows.store.rung_folder import RungFolder
from aimd_flows.structures.checks import check_structure
from aimd_flows.text_files import typed_path

_KEPT = ("rung", "reason", "stage", "temperature_K", "step")


class TrainingData(NamedTuple):
    name: str
    frames: list[Atoms]
    teacher: dict[str, Any] | None = None
    kelvins: tuple[float, ...] = ()  # the electronic temperatures
    origin: dict[str, Any] | None = None  # the campaign's file
    reading: dict[str, Any] | None = None  # of a file: what was read, skipped and assumed


def gather(
    names: Sequence[str],
    open_store: Callable[[], Store],
    spacing_fs: float,
    say: Callable[[str], None],
    hints: Hints | None = None,
) -> list[TrainingData]:
    """A path comes before a ready potential, and that before a campaign."""
    sources = [
        _training_data(name, open_store, spacing_fs, hints or Hints(), say)
        for name in dict.fromkeys(names)
    ]
    first, *others = sources
    for other in others:
        if (first.teacher is None) != (other.teacher is None):
            changes = ["only one says how it was labelled"]
        else:
            changes = differences(*(surface_of(x.teacher or {}) for x in (first, other)))
        if changes:
            raise InputError(
                f"SOURCE: {first.name} and {other.name} may have different zeros of energy "
                f"({'; '.join(changes)}). Leave one out."
            )
    seen: set[bytes] = set()
    kept = [x._replace(frames=list(_unseen(_checked(x), seen))) for x in sources]
    if repeats := sum(len(x.frames) for x in sources) - len(seen):
        say(f"{repeats} label(s) repeat others, and are left out.")
    return kept


def unfitted_potential(sources: Sequence[TrainingData], say: Callable[[str], None]) -> Potential:
    elements = sorted({x for source in sources for frame in source.frames for x in frame.symbols})
    if len(elements) != 1:
        found = ", ".join(elements) or "none"
        raise InputError(f"SOURCE: a potential is for one element, and the labels have {found}.")
    kelvins = sorted({kelvin for source in sources for kelvin in source.kelvins})
    if len(kelvins) > 1:
        say(
            f"warning: the electronic temperatures range from {kelvins[0]:g} to {kelvins[-1]:g} K, "
            "so the fit is a compromise between their surfaces."
        )
    middle = (kelvins[0] + kelvins[-1]) / 2 if kelvins else None
    return Potential.untrained(elements[0], sources[0].teacher, middle)


def _training_data(
    name: str,
    open_store: Callable[[], Store],
    spacing_fs: float,
    hints: Hints,
    say: Callable[[str], None],
) -> TrainingData:
    path = typed_path(name)
    if (path.suffix == ".npz" or not path.is_file()) and (found := locate_potential(name, Path())):
        earlier = Potential.unpacked(found.read_bytes(), str(found))
        frames = read_frames(found.with_name(LABELS), Hints(), Notes())
        kelvin = earlier.electronic_temperature_K
        return TrainingData(
            found.parent.name, frames, earlier.teacher, () if kelvin is None else (kelvin,)
        )
    if path.is_file() or path.suffix in (".xyz", ".extxyz", ".gz", ".traj"):
        return _from_file(path, hints, say)
    store = open_store()
    campaign = store.campaign(name)
    spec = CampaignSpec.model_validate(campaign["spec"])
    if not is_own_dft(teacher_of(spec.engine)):
        raise InputError(
            f"SOURCE: {name} ({theory_of(spec.engine['name'])}) did not run on pyscf or "
            "cpmd. Name a campaign that did, or give its trajectory as a file."
        )
    origin = spec.comparable()
    if teacher := spec.engine.get("teacher"):
        frames = labels_of(store.home_of(spec.id).campaign_file(spec.id).parent)
        kelvins = (spec.engine["electronic_temperature_K"],) if smears(teacher) else ()
        return TrainingData(name, frames, teacher, kelvins, origin)
    return _from_dynamics(store, spec, spacing_fs)._replace(origin=origin)


def _from_file(path: Path, hints: Hints, say: Callable[[str], None]) -> TrainingData:
    notes = Notes()
    found = read_frames(path, hints, notes)
    for number, frame in enumerate(found, 1):
        frame.info["frame"] = number
    frames = [frame for frame in found if not frame.info.get(FORCE_FIELD)]
    if predicted := len(found) - len(frames):
        notes.add("skipped", f"{predicted} frame(s) that a force field labelled, not DFT.", path)
    if doubted := sum(UNCONVERGED in frame.info for frame in frames):
        frames = [frame for frame in frames if UNCONVERGED not in frame.info]
        notes.add("skipped", f"{doubted} frame(s) whose electrons may not have converged.", path)
    # MACE's sets give each element's energy as one atom with no cell.
    if lone := sum(len(frame) == 1 and not frame.pbc.any() for frame in frames):
        frames = [frame for frame in frames if len(frame) > 1 or frame.pbc.any()]
        notes.add("skipped", f"{lone} isolated atom(s) with no periodic cell.", path)
    results = [frame.calc.results for frame in frames if frame.calc]
    if zeros := [x for x in results if "stress" in x and not np.any(x["stress"])]:
        for given in zeros:
            del given["stress"]
        notes.add("skipped", f"{len(zeros)} stress(es) that are exactly zero.", path)
    if not frames:
        raise InputError(f"{path} has no periodic frame that DFT labelled. Leave it out.")
    if len(results) > 1 and all(np.all(given.get("energy") == 0) for given in results):
        raise InputError(
            f"{path}: every frame has an `energy` of zero, as when a LAMMPS dump is converted. "
            "Give the frames their energies."
        )
    for line in notes.lines():
        say(line)
    return TrainingData(path.name, frames, reading=notes.record())


def _from_dynamics(store: Store, spec: CampaignSpec, spacing_fs: float) -> TrainingData:
    documents = store.rungs({"campaign_id": spec.id, "steps": {"$gt": 0}})
    # CPMD's constant-cutoff term gives NPT an energy surface that no other label has.
    npt = [x for x in documents if x["engine"] == "cpmd" and x["plan"]["ensemble"] == "npt"]
    frames: list[Atoms] = []
    kelvins = set()
    for document in npt or documents:
        rung, folder = Rung(**document["plan"]), RungFolder(store.folder_of(document))
        set_K = rung.own_spec(spec).engine.get("electronic_temperature_K")
        kelvins.add(rung.point.temperature_K if set_K is None else set_K)
        melt_steps = rung.melt_steps if npt else 0
        frames += (x for x in _spaced(folder, rung.key, spacing_fs) if x.info["step"] > melt_steps)
    if not frames:
        raise InputError(
            f"SOURCE: {spec.name} has no frames with forces. Run it, or import FTRAJECTORY."
        )
    teacher = None if npt else spec.engine
    return TrainingData(spec.name, frames, teacher, tuple(kelvins) if smears(spec.engine) else ())


def _spaced(folder: RungFolder, key: str, spacing_fs: float) -> Iterator[Atoms]:
    due_fs = 0.0
    for frame in folder.frames():
        if frame.info["time_fs"] >= due_fs and frame.calc and "forces" in frame.calc.results:
            due_fs, frame.info["rung"] = frame.info["time_fs"] + spacing_fs * (1 - 1e-9), key
            yield frame


def _unseen(frames: Iterator[Atoms], seen: set[bytes]) -> Iterator[Atoms]:
    """A repeat would count twice, and could be held out of a fit that has learned it."""
    for frame in frames:
        places = np.vstack([frame.positions, frame.cell.array]).round(5).tobytes()
        if places not in seen:
            seen.add(places)
            yield frame


def _checked(source: TrainingData) -> Iterator[Atoms]:
    """With nothing but their results and their origin."""
    for number, frame in enumerate(source.frames, 1):
        where = f"{source.name}: frame {frame.info.get('frame', number)}"
        given = frame.calc.results if frame.calc else {}
        if not frame.pbc.all():
            raise InputError(f"{where} has no periodic cell. Give it a Lattice.")
        try:
            check_structure(frame)
        except InputError as error:
            raise InputError(where + str(error).removeprefix("structure")) from None
        results: dict[str, Any] = {"energy": given.get("free_energy", given.get("energy"))}
        results["forces"] = given.get("forces")
        if "stress" in given:
            results["stress"] = given["stress"]
            if np.shape(given["stress"]) == (3, 3):
                results["stress"] = full_3x3_to_voigt_6_stress(given["stress"])
        elif np.size(virial := frame.info.get("virial", [])) == 9:
            stress = -np.reshape(virial, (3, 3)) / frame.cell.volume
            results["stress"] = full_3x3_to_voigt_6_stress(stress)
        shapes = {"energy": (), "forces": (len(frame), 3), "stress": (6,)}
        for key, value in results.items():
            numbers = np.asarray(value).dtype.kind in "fi" and np.shape(value) == shapes[key]
            if not (numbers and np.isfinite(value).all()):
                raise InputError(f"{where} has no finite `{key}`. Give it that, or leave it out.")
        label = Atoms(frame.numbers, frame.positions, cell=frame.cell, pbc=True)
        label.info = {key: frame.info[key] for key in _KEPT if key in frame.info}
        label.calc = SinglePointCalculator(label, **results)
        yield label
