"""Jobs that ask the reference engine for labels, and the job that fits them."""

import shutil
from collections.abc import Iterator
from contextlib import suppress
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from ase import Atoms

from aimd_flows.engines.kmesh import takes_mesh, with_kpts
from aimd_flows.engines.surrogate.frozen import FrozenEngine
from aimd_flows.engines.surrogate.guard import Visit
from aimd_flows.errors import RunError
from aimd_flows.mlip import labels
from aimd_flows.mlip.ace.calculator import predicted
from aimd_flows.mlip.ace.scales import scales_of
from aimd_flows.mlip.ace.training import train
from aimd_flows.mlip.settings import smears, with_potential, without_dispersion
from aimd_flows.mlip.training_set import FOLDER
from aimd_flows.spec.model import is_own_dft, teacher_of
from aimd_flows.store.home import replacing
from aimd_flows.studies.learning.visits import visits_of
from aimd_flows.studies.protocol import Job
from aimd_flows.studies.running_job import RunningJob

#: Of a dimer: from this share of the closest approach in the material, to the cutoff.
_DIMER_FROM, DIMER_POINTS = 0.8, 14
_BOX_CUTOFFS = 1.6  # the side of an fcc cell, whose images are then beyond the cutoff
_DISTINCT = 0.5  # of a leverage that is left once the frames before it are chosen


def frozen_engine(job: RunningJob) -> FrozenEngine:
    assert isinstance(job.engine, FrozenEngine)
    return job.engine


def label(job: RunningJob, visit: Visit, reason: str) -> dict[str, Any]:
    """An item: the label, or None if the reference fails on this frame, and what it cost."""
    engine, began = frozen_engine(job), job.seconds
    settings, scratch = engine.settings, job.folder / "reference"
    teacher = without_dispersion(teacher_of(dict(settings)))
    if reason in (labels.ATOM, labels.DIMER) and takes_mesh(teacher):
        teacher = with_kpts(teacher, None)
    frame = Atoms(visit.atoms.numbers, visit.atoms.positions, cell=visit.atoms.cell, pbc=True)
    frame.wrap()
    # A potential that knows of the electrons' temperature learns it from the ions'.
    depends = is_own_dft(teacher) and smears(teacher) and settings.electronic_temperature_K is None
    if settings.potential:
        depends = settings.potential.reference_K is not None
    shutil.rmtree(scratch, ignore_errors=True)
    try:
        if hasattr(reference := job.engine_of(teacher), "label"):
            found, levels = reference.label(frame, visit.temperature_K, scratch)
        else:
            found, levels = reference.evaluate(frame, visit.temperature_K, scratch, depends)
    except RunError as error:
        if type(error) is not RunError:  # its kind tells how to recover
            raise
        return {"label": None, "error": str(error), "seconds": job.seconds - began}
    shutil.rmtree(scratch, ignore_errors=True)
    found.info = {"reason": reason, "temperature_K": round(visit.temperature_K, 1)}
    if depends and levels:
        found.info |= labels.electronic_terms(levels, settings.electrons_K(visit.temperature_K))
    if settings.potential:
        found.info |= labels.differences(predicted(settings.potential, found), found)._asdict()
    return {"label": labels.as_item(found), "seconds": job.seconds - began}


def tally(items: list[dict[str, Any]]) -> dict[str, Any]:
    """A labelling job's result, which is all that a plan needs to know of it."""
    made = [item["label"]["atoms"] for item in items if item["label"]]
    return {
        "labels": len(made),
        "atoms": sum(map(len, made)),
        "untrusted": sum(x.info["reason"] == labels.UNTRUSTED for x in made),
        "seconds": sum(item["seconds"] for item in items),
        "errors": [item["error"] for item in items if item.get("error")],
    }


def labels_in(job: RunningJob, sources: list[Job]) -> list[Atoms]:
    items = (item for source in sources for item in job.items_of(source))
    return [labels.from_item(item["label"]) for item in items if item["label"]]


def label_frames(job: RunningJob, visits: list[list[Any]], reasons: list[str]) -> dict[str, Any]:
    for number in job.remaining():
        job.commit(label(job, Visit(*visits[number]), reasons[number]))
    return tally(job.items)


def atoms_and_dimers(job: RunningJob, sources: list[Job], kelvins: list[float]) -> dict[str, Any]:
    """Frames to label, over the distances that matter to the material in `sources`."""
    bulk = _with_earlier(job, sources)
    elements = sorted({symbol for frame in bulk for symbol in frame.symbols.species()})
    radii = scales_of([x for x in bulk if labels.is_bulk(x)], elements).radii
    cutoff_A = radii[..., 2].max()
    cell = _BOX_CUTOFFS * cutoff_A * (1 - np.eye(3))
    visits = [Visit(Atoms(x, cell=cell), kelvin, 0.0) for x in elements for kelvin in kelvins]
    reasons = [labels.ATOM] * len(visits)
    for a, b in combinations_with_replacement(range(len(elements)), 2):
        lengths = np.geomspace(_DIMER_FROM * radii[a, b, 1], 0.9 * cutoff_A, DIMER_POINTS)
        for number, length in enumerate(lengths):
            dimer = Atoms([elements[a], elements[b]], [[0, 0, 0], [length, 0, 0]], cell=cell)
            visits.append(Visit(dimer, kelvins[number % len(kelvins)], 0.0))
            reasons.append(labels.DIMER)
    return {"visits": visits, "reasons": reasons}


def choose_frames(job: RunningJob, sources: list[Job], count: int) -> dict[str, Any]:
    """Of those that some jobs visited: untrusted ones, then uncertain and typical ones in turn."""
    found = [visits_of(job.folder.resolve().with_name(source.key)) for source in sources]

    def named(name: str) -> list[Visit]:
        return [visits[name] for visits in found if name in visits]

    chosen = [(x, labels.UNTRUSTED) for x in _diverse(job, named("untrusted"))]
    uncertain = sorted(named("highest"), key=lambda visit: -visit.grade)
    typical = named("typical")
    for visit, place in zip(uncertain, job.rng.permutation(len(typical)), strict=True):
        chosen += [(visit, labels.UNCERTAIN), (typical[place], labels.TYPICAL)]
    distinct = {x.atoms.positions.tobytes(): (x, why) for x, why in reversed(chosen)}
    kept = [x for x in chosen if distinct[x[0].atoms.positions.tobytes()][0] is x[0]][:count]
    return {"visits": [x for x, _ in kept], "reasons": [why for _, why in kept]}


def _diverse(job: RunningJob, visits: list[Visit]) -> Iterator[Visit]:
    """Those whose least certain atom is not like that of one before it."""
    directions: list[np.ndarray] = []
    for visit in visits:
        evaluator = frozen_engine(job).evaluator(visit.atoms, visit.temperature_K)
        evaluator(visit.atoms.positions, visit.atoms.cell.array)
        rows = np.vstack(evaluator.whitened())
        own = rows[np.linalg.norm(rows, axis=1).argmax()]
        own = own / np.linalg.norm(own)
        if all(1 - (own @ other) ** 2 > _DISTINCT for other in directions):
            directions.append(own)
            yield visit


def fit(job: RunningJob, sources: list[Job], steps: int, keep: bool) -> dict[str, Any]:
    """The engine's potential again, with these jobs' labels too.

    Args:
        keep: Whether to leave it in the campaign's folder, as `learning/DIGEST.npz`.

    Returns:
        The keys that put it into the engine's settings.
    """
    settings, earlier = frozen_engine(job).settings, frozen_engine(job).settings.potential
    potential = train(
        _with_earlier(job, sources),
        earlier.teacher if earlier else without_dispersion(settings.teacher),
        electronic_temperature_K=(earlier or settings).electronic_temperature_K,
        steps=steps,
        seed=job.seed,
        on_step=lambda *_: job.stop_if_asked(),
    )
    content = potential.packed()
    if keep:
        folder = job.folder.resolve().parents[2] / FOLDER
        with suppress(FileExistsError):
            folder.mkdir()
        with replacing(folder / f"{potential.digest}.npz") as file:
            file.write(content)
    return with_potential({}, potential, content)


def _with_earlier(job: RunningJob, sources: list[Job]) -> list[Atoms]:
    earlier = frozen_engine(job).settings.potential
    new = labels_in(job, sources)
    if earlier and earlier.teacher is None:  # its labels have another zero of energy
        for frame in new:
            frame.info[labels.NO_ENERGY] = True
    return [*(earlier.labels if earlier else ()), *new]
