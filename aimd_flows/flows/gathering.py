"""Labels for `fit`: from files, earlier fits, learning campaigns and DFT campaigns."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.stress import full_3x3_to_voigt_6_stress

from aimd_flows.engines.registry import CLASSICAL, theory_of
from aimd_flows.errors import InputError
from aimd_flows.flows.sources import Source
from aimd_flows.learning.bundle import LABELS
from aimd_flows.learning.potential import Potential
from aimd_flows.learning.school import labels_of
from aimd_flows.learning.settings import locate_potential
from aimd_flows.spec.campaign import CampaignSpec, differences
from aimd_flows.spec.revision import model_of
from aimd_flows.spec.rungs import Rung
from aimd_flows.store.documents import Store
from aimd_flows.store.rung_folder import RungFolder

_KEPT = ("rung", "reason", "temperature_K", "step")


class Labelled(NamedTuple):
    name: str
    frames: list[Atoms]
    teacher: dict[str, Any] | None = None
    kelvins: tuple[float, ...] = ()  # the electronic temperatures
    origin: dict[str, Any] | None = None  # the campaign's file


def gather(
    names: Sequence[str], open_store: Callable[[], Store], spacing_fs: float
) -> list[Labelled]:
    """A path comes before a ready potential, and that before a campaign."""
    sources = [_labelled(name, open_store, spacing_fs) for name in dict.fromkeys(names)]
    first, *others = sources
    for other in others:
        if (first.teacher is None) != (other.teacher is None):
            changes = ["only one says how it was labelled"]
        else:
            changes = differences(*(model_of(x.teacher or {}) for x in (first, other)))
        if changes:
            raise InputError(
                f"SOURCE: {first.name} and {other.name} may have different zeros of energy "
                f"({'; '.join(changes)}). Leave one out."
            )
    return [x._replace(frames=list(_checked(x))) for x in sources]


def untaught(sources: Sequence[Labelled], say: Callable[[str], None]) -> Potential:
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
    return Potential.untaught(elements[0], sources[0].teacher, middle)


def _labelled(name: str, open_store: Callable[[], Store], spacing_fs: float) -> Labelled:
    path = Path(name).expanduser()
    if not path.is_file() and (found := locate_potential(name, Path())):
        earlier = Potential.unpacked(found.read_bytes(), str(found))
        frames = list(Source([found.with_name(LABELS)]).frames())
        kelvin = earlier.electronic_temperature_K
        return Labelled(
            found.parent.name, frames, earlier.teacher, () if kelvin is None else (kelvin,)
        )
    if path.is_file() or path.suffix in (".xyz", ".extxyz", ".gz", ".traj"):
        return Labelled(path.name, list(Source([path]).frames()))
    store = open_store()
    campaign = store.campaign(name)
    spec = CampaignSpec.model_validate(campaign["spec"])
    if theory_of(spec.engine["name"]) == CLASSICAL:
        raise InputError(f"SOURCE: {name} is classical. Name a campaign with DFT in it.")
    origin = spec.comparable()
    if teacher := spec.engine.get("teacher"):
        frames = labels_of(store.home_of(spec.id).campaign_file(spec.id).parent)
        return Labelled(name, frames, teacher, (spec.engine["electronic_temperature_K"],), origin)
    frames, kelvins = [], set()
    for document in store.rungs({"campaign_id": spec.id, "steps": {"$gt": 0}}):
        rung = Rung(**document["plan"])
        set_K = rung.own_spec(spec).engine.get("electronic_temperature_K")
        kelvins.add(rung.point.temperature_K if set_K is None else set_K)
        frames += _spaced(RungFolder(store.folder_of(document)), rung.key, spacing_fs)
    if not frames:
        raise InputError(
            f"SOURCE: {name} has no frames with forces. Run it, or import FTRAJECTORY."
        )
    return Labelled(name, frames, spec.engine, tuple(kelvins), origin)


def _spaced(folder: RungFolder, key: str, spacing_fs: float) -> Iterator[Atoms]:
    due_fs = 0.0
    for frame in folder.frames():
        if frame.info["time_fs"] >= due_fs and frame.calc and "forces" in frame.calc.results:
            due_fs, frame.info["rung"] = frame.info["time_fs"] + spacing_fs * (1 - 1e-9), key
            yield frame


def _checked(source: Labelled) -> Iterator[Atoms]:
    """With nothing but their results and their origin."""
    for number, frame in enumerate(source.frames, 1):
        where, given = f"{source.name}: frame {number}", frame.calc.results if frame.calc else {}
        if not frame.pbc.all() or frame.cell.rank < 3:
            raise InputError(f"{where} has no periodic cell. Give it a Lattice.")
        results: dict[str, Any] = {"energy": given.get("free_energy", given.get("energy"))}
        results["forces"] = given.get("forces")
        if "stress" in given:
            results["stress"] = given["stress"]
        elif np.size(virial := frame.info.get("virial", [])) == 9:
            stress = -np.reshape(virial, (3, 3)) / frame.cell.volume
            results["stress"] = full_3x3_to_voigt_6_stress(stress)
        for key, value in (results | {"pos": frame.positions}).items():
            if np.asarray(value).dtype.kind not in "fi" or not np.isfinite(value).all():
                raise InputError(f"{where} has no finite `{key}`. Give it that, or leave it out.")
        label = Atoms(frame.numbers, frame.positions, cell=frame.cell, pbc=True)
        label.info = {key: frame.info[key] for key in _KEPT if key in frame.info}
        label.calc = SinglePointCalculator(label, **results)
        yield label
