"""Labels for `fit`: from files, earlier fits, learning campaigns and DFT campaigns."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.geometry import minkowski_reduce
from ase.stress import full_3x3_to_voigt_6_stress

from aimd_flows.engines.registry import theory_of
from aimd_flows.errors import InputError
from aimd_flows.io import Hints, Notes, read_frames
from aimd_flows.io.reading import FORCE_FIELD, UNCONVERGED
from aimd_flows.mlip.ace.potential import ACEPotential
from aimd_flows.mlip.bundle import LABELS, PROVENANCE
from aimd_flows.mlip.dispersion import Dispersion, dispersion_of
from aimd_flows.mlip.dispersion.term import DispersionTerm
from aimd_flows.mlip.labels import (
    ATOM,
    COOLING,
    DIMER,
    ENTROPY_TERM,
    FREEZING,
    KELVIN,
    NO_ENERGY,
    OTHER_KPOINTS,
    unpacked,
)
from aimd_flows.mlip.potentials import (
    POTENTIAL,
    locate_potential,
    potential_content,
    unpack_potential,
)
from aimd_flows.mlip.settings import smears, surface_of, without_dispersion
from aimd_flows.mlip.training_set import labels_of
from aimd_flows.postprocessing.frozen_campaign import learned_in
from aimd_flows.spec.campaign import CampaignSpec, differences
from aimd_flows.spec.model import is_frozen, is_own_dft, teacher_of
from aimd_flows.spec.rungs import Rung
from aimd_flows.store.documents import Store
from aimd_flows.store.home import read_json
from aimd_flows.store.rung_folder import RungFolder
from aimd_flows.structures.checks import check_structure
from aimd_flows.text_files import typed_path

_ELECTRONIC = (KELVIN, ENTROPY_TERM, COOLING, FREEZING)
_KEPT = ("rung", "reason", "stage", "temperature_K", "step", NO_ENERGY, *_ELECTRONIC)
_BOX_A = 30.0  # for an atom that has no cell
_ALONE_A = 10.0  # from its images, beyond which an atom or a dimer is isolated


class TrainingData(NamedTuple):
    name: str
    frames: list[Atoms]
    teacher: dict[str, Any] | None = None
    kelvins: tuple[float, ...] = ()  # the electronic temperatures
    origin: dict[str, Any] | None = None  # the campaign's file
    reading: dict[str, Any] | None = None  # of a file: what was read, skipped and assumed
    potential: ACEPotential | None = None  # whose labels they are
    errors: dict[str, Any] | None = None  # its `held_out` and `held_out_from`
    history: dict[str, Any] | None = None  # how it came about
    dispersion: Dispersion | None = None  # that the reference had, and the labels leave out

    def record(self) -> dict[str, Any]:
        """For provenance.json."""
        found = {"name": self.name, "labels": len(self.frames), "spec": self.origin}
        dispersion = self.dispersion._asdict() if self.dispersion else None
        return found | {"reading": self.reading, "history": self.history, "left_out": dispersion}


def gather(
    names: Sequence[str],
    open_store: Callable[[], Store],
    spacing_fs: float,
    say: Callable[[str], None],
    hints: Hints | None = None,
    analytic_dispersion: bool = False,
) -> list[TrainingData]:
    """A path comes before a ready potential, and that before a campaign.

    Args:
        analytic_dispersion: Whether to take dispersion out of the labels, to be added back in use.
    """
    sources = [
        _training_data(name, open_store, spacing_fs, hints or Hints(), say)
        for name in dict.fromkeys(names)
    ]
    sources = [x if x.potential else x._replace(frames=list(_checked(x))) for x in sources]
    if analytic_dispersion:
        sources = [_without_dispersion(source) for source in sources]
    first, *others = sources
    for other in others:
        changes = []
        if first.teacher and other.teacher:
            changes = differences(surface_of(first.teacher), surface_of(other.teacher))
        elif first.teacher or other.teacher:
            changes = ["only one says how it was labelled"]
        if changes:
            raise InputError(
                f"SOURCE: {first.name} and {other.name} may have different zeros of energy "
                f"({'; '.join(changes)}). Leave one out."
            )
    return sources


def without_repeats(
    sources: Sequence[TrainingData], say: Callable[[str], None]
) -> list[TrainingData]:
    seen: set[bytes] = set()
    kept = [x._replace(frames=list(_unseen(x.frames, seen))) for x in sources]
    if repeats := sum(len(x.frames) for x in sources) - len(seen):
        say(f"{repeats} label(s) repeat others, and are left out.")
    return kept


def _training_data(
    name: str,
    open_store: Callable[[], Store],
    spacing_fs: float,
    hints: Hints,
    say: Callable[[str], None],
) -> TrainingData:
    path = typed_path(name)
    if (path.suffix == ".npz" or not path.is_file()) and (found := locate_potential(name, Path())):
        return _from_potential(found)
    if path.is_file() or path.suffix in (".xyz", ".extxyz", ".gz", ".traj"):
        return _from_file(path, hints, say)
    store = open_store()
    campaign = store.campaign(name)
    spec = CampaignSpec.model_validate(campaign["spec"])
    if is_frozen(spec.engine):
        return _from_frozen(store, spec, say)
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


def _from_frozen(store: Store, spec: CampaignSpec, say: Callable[[str], None]) -> TrainingData:
    """Its potential's labels, and its rungs' checks, which that has not learned."""
    potential, errors, history = learned_in(store, spec.id, say)
    checks = labels_of(store.home_of(spec.id).campaign_folder(spec.id))
    checks = [x for x in checks if OTHER_KPOINTS not in x.info]
    checked = TrainingData(spec.name, checks, spec.engine["teacher"])
    checked = _without_dispersion(checked._replace(frames=list(_checked(checked))))
    if potential.teacher is None:
        for label in checked.frames:
            label.info[NO_ENERGY] = True
    own = _from_expansion(spec.name, potential)
    return own._replace(
        frames=own.frames + checked.frames,
        origin=spec.comparable(),
        errors=errors,
        history=history,
        dispersion=checked.dispersion,
    )


def _from_potential(path: Path) -> TrainingData:
    earlier = unpack_potential(potential_content(str(path), Path(), "SOURCE"), str(path))
    name = path.parent.name if path.name == POTENTIAL else path.stem
    if not isinstance(earlier, ACEPotential):
        frames = read_frames(path.with_name(LABELS), Hints(), Notes())
        kelvin = earlier.electronic_temperature_K
        return TrainingData(name, frames, earlier.teacher, () if kelvin is None else (kelvin,))
    source, beside = _from_expansion(name, earlier), path.with_name(PROVENANCE)
    record = read_json(beside) if beside.is_file() else {}
    if record.get("digest") != earlier.digest:
        return source
    left_out = next(filter(None, (x["left_out"] for x in record["sources"])), None)
    return source._replace(
        errors={key: record[key] for key in ("held_out", "held_out_from")},
        history={key: record[key] for key in ("digest", "sources", "software")},
        dispersion=Dispersion(**left_out) if left_out else None,
    )


def _from_expansion(name: str, potential: ACEPotential) -> TrainingData:
    frames = unpacked(potential.packed_labels)  # its own are shared, and must not change
    kelvins = {x.info.get(KELVIN, potential.electronic_temperature_K) for x in frames} - {None}
    return TrainingData(name, frames, potential.teacher, tuple(kelvins), potential=potential)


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
    results = [frame.calc.results for frame in frames if frame.calc]
    if zeros := [x for x in results if "stress" in x and not np.any(x["stress"])]:
        for given in zeros:
            del given["stress"]
        notes.add("skipped", f"{len(zeros)} stress(es) that are exactly zero.", path)
    if all(len(frame) == 1 and not frame.pbc.any() for frame in frames):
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
        series = folder.series()
        entropy_terms = dict(
            zip(series.get("step", ()), series.get(ENTROPY_TERM, ()), strict=False)
        )
        for frame in _spaced(folder, rung.key, spacing_fs):
            step = frame.info["step"]
            if step <= (rung.melt_steps if npt else 0):
                continue
            frames.append(frame)
            frame.info["temperature_K"] = ions_K = _ions_K(rung, spec, step)
            kelvins.add(kelvin := ions_K if set_K is None else set_K)
            if smears(spec.engine):
                frame.info[KELVIN] = kelvin
                if set_K is None and np.isfinite(entropy_terms.get(step, np.nan)):
                    frame.info[ENTROPY_TERM] = float(entropy_terms[step])
    if not frames:
        raise InputError(
            f"SOURCE: {spec.name} has no frames with forces. Run it, or import FTRAJECTORY."
        )
    teacher = None if npt else spec.engine
    return TrainingData(spec.name, frames, teacher, tuple(kelvins) if smears(spec.engine) else ())


def _ions_K(rung: Rung, spec: CampaignSpec, step: int) -> float:
    """A melt has a temperature of its own."""
    stages = rung.stages(rung.own_spec(spec).dynamics)
    return stages[0 if step <= rung.melt_steps else -1][1].temperature_K


def _spaced(folder: RungFolder, key: str, spacing_fs: float) -> Iterator[Atoms]:
    due_fs = 0.0
    for frame in folder.frames():
        if frame.info["time_fs"] >= due_fs and frame.calc and "forces" in frame.calc.results:
            due_fs, frame.info["rung"] = frame.info["time_fs"] + spacing_fs * (1 - 1e-9), key
            yield frame


def _unseen(frames: Sequence[Atoms], seen: set[bytes]) -> Iterator[Atoms]:
    """A repeat would count twice, and could be held out of a fit that has learned it."""
    for frame in frames:
        places = np.vstack([frame.positions, frame.cell.array]).round(5).tobytes()
        places += frame.numbers.tobytes()
        if frame.info.get("reason") in (ATOM, DIMER):  # these come at several temperatures
            places += np.float64(frame.info.get(KELVIN, 0)).tobytes()
        if places not in seen:
            seen.add(places)
            yield frame


def _checked(source: TrainingData) -> Iterator[Atoms]:
    """With nothing but their results and their origin."""
    for number, frame in enumerate(source.frames, 1):
        where = f"{source.name}: frame {frame.info.get('frame', number)}"
        given = frame.calc.results if frame.calc else {}
        if len(frame) == 1 and not frame.pbc.any():  # as MACE's sets give each element's energy
            frame.cell, frame.pbc = [_BOX_A] * 3, True
            given = {"forces": np.zeros((1, 3))} | {k: x for k, x in given.items() if k != "stress"}
        if not frame.pbc.all():
            raise InputError(f"{where} has no periodic cell. Give it a Lattice.")
        try:
            # A dimer is meant to be squeezed.
            check_structure(frame[:1] if len(frame) == 2 and _is_alone(frame) else frame)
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
        for key in (key for key in _ELECTRONIC if key in label.info):
            value = np.asarray(label.info[key])
            if value.dtype.kind not in "fi" or value.ndim or not -1e-6 < value < np.inf:
                raise InputError(f"{where} has `{key}` of {value}. Give a number, zero or more.")
        if len(label) <= 2 and _is_alone(label):
            label.info["reason"] = ATOM if len(label) == 1 else DIMER
        elif label.info.get("reason") == ATOM and len(label) > 1:
            del label.info["reason"]
        label.calc = SinglePointCalculator(label, **results)
        yield label


def _is_alone(frame: Atoms) -> bool:
    if frame.cell.rank < 3 or not np.isfinite(frame.cell.array).all():
        return False
    return bool(np.linalg.norm(minkowski_reduce(frame.cell.array)[0], axis=1).min() >= _ALONE_A)


def _without_dispersion(source: TrainingData) -> TrainingData:
    """Less just the term that is added in use, so that the sum is the reference's."""
    if not (source.teacher and (dispersion := dispersion_of(source.teacher))):
        return source
    for label in source.frames:
        term, results = DispersionTerm(dispersion, label), label.calc.results
        energy, forces, virial = term(label.positions, label.cell.array)
        results["energy"], results["forces"] = (
            results["energy"] - energy,
            results["forces"] - forces,
        )
        if "stress" in results:
            stress = full_3x3_to_voigt_6_stress(virial) / label.cell.volume
            results["stress"] = results["stress"] - stress
    return source._replace(teacher=without_dispersion(source.teacher), dispersion=dispersion)
