"""A campaign's labels and its present potential, which all its workers share through one folder.

Each label is a file that is written once. The potential is replaced whole, and if two workers
refit at once, the next refit learns whatever the loser had added.
"""

import io
import math
import secrets
import shutil
import time
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

from ase import Atoms
from ase.io.extxyz import read_extxyz, write_extxyz

from aimd_flows.analysis.electronic.eigenvalues import Eigenvalues
from aimd_flows.engines.lammps.pod import design
from aimd_flows.engines.protocol import Resources
from aimd_flows.engines.registry import engine_class
from aimd_flows.errors import InputError, RunError
from aimd_flows.mlip.labels import CHECK
from aimd_flows.mlip.pod.potential import Potential
from aimd_flows.mlip.potentials import POTENTIAL
from aimd_flows.mlip.settings import Settings
from aimd_flows.spec.campaign import CampaignSpec
from aimd_flows.store.documents import Store
from aimd_flows.store.home import LEARNING, SCHEMA_VERSION, readable, replacing

FOLDER = LEARNING
_unpacked = lru_cache(maxsize=2)(Potential.unpacked)


class LabellingFailed(RunError):
    """On one frame, which a rung that only explores can do without."""


class TrainingSet:
    def __init__(
        self, settings: Settings, rung_folder: Path, resources: Resources, temperature_K: float
    ) -> None:
        self._settings, self._scratch, self._resources = settings, rung_folder / "dft", resources
        self._folder = rung_folder / ".." / FOLDER  # by way of the rung's lease
        self._origin = {"rung": rung_folder.resolve().name, "temperature_K": temperature_K}
        (self._folder / "labels").mkdir(parents=True, exist_ok=True)

    def potential(self) -> Potential:
        """The latest, which may have no labels yet."""
        path = self._folder / POTENTIAL
        if not path.exists():
            return self._settings.first_potential()
        return _unpacked(path.read_bytes(), str(path))

    def spent_seconds(self) -> float:
        """Of one core, on all labels but the checks."""
        return sum(map(_budgeted_seconds, _label_files(self._folder.resolve())))

    def own_labels(self) -> int:
        """How many this rung has made."""
        rungs = (str(_label(path).info["rung"]) for path in _label_files(self._folder))
        return sum(rung == self._origin["rung"] for rung in rungs)

    def label(
        self, atoms: Atoms, reason: str, by: Potential | None = None, **info: Any
    ) -> tuple[Atoms, Eigenvalues | None]:
        """Its info says how far off `by` was, which led to it. A check gives eigenvalues too."""
        teacher, began = self._settings.teacher, time.monotonic()
        frame = Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=True)
        frame.wrap()
        engine = engine_class(teacher["name"])(teacher, self._resources)
        shutil.rmtree(self._scratch, ignore_errors=True)
        kelvin = self._settings.electronic_temperature_K
        try:
            label, levels = engine.evaluate(frame, kelvin, self._scratch, reason == CHECK)
        except RunError as error:
            if type(error) is not RunError:  # its kind tells how to recover
                raise
            raise LabellingFailed(str(error)) from error
        shutil.rmtree(self._scratch, ignore_errors=True)
        seconds = round((time.monotonic() - began) * self._resources.threads, 2)
        info = {"reason": reason} | self._origin | info | {"core_seconds": seconds}
        if by:
            info |= by.differences(label)._asdict()
            if by.teacher is None:  # it has another zero
                info["energy_difference_eV_per_atom"] = math.nan
        keep_label(self._folder, label, info)
        return label, levels

    def refit(self) -> Potential:
        potential = self.potential()
        same_zero = potential.teacher is not None  # energies from elsewhere have another
        known = set(potential.labels)
        for path in (path for path in _label_files(self._folder) if path.stem not in known):
            label = _label(path)
            rows = design(potential.basis, label)
            potential = potential.with_label(path.stem, label, rows, same_zero)
        with replacing(self._folder / POTENTIAL) as file:
            file.write(potential.packed())
        return potential


def keep_label(folder: Path, label: Atoms, info: dict[str, Any]) -> None:
    """In a campaign's `learning` folder. `info` replaces the label's own."""
    name = f"{time.time_ns() // 10**6}-{secrets.token_hex(3)}"
    label.info = {"schema": SCHEMA_VERSION, "name": name} | info
    write_extxyz(text := io.StringIO(), [label])
    (folder / "labels").mkdir(parents=True, exist_ok=True)
    with replacing(folder / "labels" / f"{name}.extxyz") as file:
        file.write(text.getvalue().encode())


def learning_spec(store: Store, name: str) -> CampaignSpec:
    spec = CampaignSpec.model_validate(store.campaign(name)["spec"])
    if "teacher" not in spec.engine:
        raise InputError(f"NAME: {name} has no surrogate. Name a campaign with a `learn` block.")
    return spec


def labels_of(campaign_folder: Path) -> list[Atoms]:
    """Oldest first."""
    return [_label(path) for path in _label_files(campaign_folder / FOLDER)]


def _label_files(folder: Path) -> list[Path]:
    return sorted((folder / "labels").glob("[0-9]*.extxyz"))


def _label(path: Path) -> Atoms:
    try:
        with path.open() as file:
            label = next(read_extxyz(file))
    except OSError, ValueError, StopIteration:
        raise RunError(f"{path} is damaged. Restore it from a backup, or delete it.") from None
    readable(label.info | {"schema": int(label.info.get("schema", 0))}, str(path))
    return label


@cache
def _budgeted_seconds(path: Path) -> float:
    info = _label(path).info
    return 0.0 if info["reason"] == CHECK else float(info["core_seconds"])
