"""The surrogate engine's settings: a campaign's `learn` block, with its `engine` as reference."""

import base64
import json
from pathlib import Path
from typing import Any

from ase import Atoms

from aimd_flows.engines.lammps.pod import Basis
from aimd_flows.engines.registry import SURROGATE
from aimd_flows.errors import InputError
from aimd_flows.mlip.environments import with_environments
from aimd_flows.mlip.potential import Potential
from aimd_flows.shipped import shipped_folder
from aimd_flows.spec.blocks import suggestion
from aimd_flows.spec.campaign import Record, differences
from aimd_flows.spec.campaign_file import CampaignFile, LearnBlock
from aimd_flows.spec.kpoints import kpts_words
from aimd_flows.spec.model import fixed_model, is_own_dft
from aimd_flows.text_files import typed_path

POTENTIAL = "potential.npz"
_GIVEN, _MOST_BYTES = "potential", 8_000_000


class Settings(Record):
    name: str = SURROGATE
    teacher: dict[str, Any]
    electronic_temperature_K: float
    descriptors: Basis
    budget_s: float  # of one core
    trusted_grade: float
    label_interval_steps: int
    force_tolerance_eV_per_A: float
    pressure_tolerance_GPa: float
    files: dict[str, str] = {}  # the potential to start from, in Base64
    exploring: bool = False  # set for the rungs that are
    rewind: bool = False  # likewise

    @property
    def fixed_teacher(self) -> dict[str, Any]:
        """At the one electronic temperature of all labels."""
        return self.teacher | {"electronic_temperature_K": self.electronic_temperature_K}

    def first_potential(self) -> Potential:
        if _GIVEN in self.files:
            return Potential.unpacked(base64.b64decode(self.files[_GIVEN]), "learn.potential")
        basis = with_environments(self.descriptors)
        return Potential(basis, self.teacher, self.electronic_temperature_K)


def locate_potential(name: str, beside: Path) -> Path | None:
    """The file itself, given as such, as the folder that `fit` wrote, or as a ready one's name."""
    path = beside / typed_path(name)
    return next(filter(Path.is_file, (path, path / POTENTIAL, _ready().get(name, path))), None)


def _ready() -> dict[str, Path]:
    found = sorted(shipped_folder("potentials").glob(f"*/{POTENTIAL}"))
    return {path.parent.name: path for path in found}


def smears(teacher: dict[str, Any]) -> bool:
    """CPMD's other methods have whole occupations, at any temperature."""
    return teacher.get("method", "free-energy") == "free-energy"


def surface_of(teacher: dict[str, Any]) -> dict[str, Any]:
    """What labels must share to be fitted together."""
    return fixed_model(teacher) | {"smearing": smears(teacher)}


def limits_of(block: LearnBlock, timestep_fs: float) -> dict[str, Any]:
    """Those settings that leave the energy surface as it is."""
    if not (interval := block.label_interval.steps(timestep_fs)):
        raise InputError("learn.label_interval: give at least one timestep.")
    given = block.model_dump(include=set(Settings.model_fields))
    return given | {"label_interval_steps": interval}


def resolve_learning(
    file: CampaignFile, teacher: dict[str, Any], atoms: Atoms, beside: Path, timestep_fs: float
) -> dict[str, Any]:
    assert file.learn is not None
    block, elements = file.learn, sorted(set(atoms.symbols))
    if not is_own_dft(teacher):
        raise InputError("engine.name: with `learn` it is the reference DFT. Choose pyscf or cpmd.")
    if len(elements) > 1:
        raise InputError(f"learn: it takes one element, and the atoms are {', '.join(elements)}.")
    if teacher.get("method") == "cp":
        raise InputError(
            "engine.method: the reference DFT takes no steps. Choose bo or free-energy."
        )
    kelvins = [kelvin for ladder in file.ladders for kelvin in ladder.temperature_K]
    kelvin = teacher["electronic_temperature_K"]
    basis, files = Basis.of(elements[0]), {}
    if block.potential:
        content = _content(block.potential, beside)
        given = Potential.unpacked(content, f"learn.potential: {block.potential}")
        teacher = _with_its_defaults(teacher, given.teacher, file.engine)
        _require_same_model(given, teacher, elements[0])
        basis, files = given.basis, {_GIVEN: base64.b64encode(content).decode()}
        kelvin = given.electronic_temperature_K if kelvin is None else kelvin
    if kelvin is None:  # one surface must serve every rung
        kelvin = (min(kelvins, default=0.0) + max(kelvins, default=0.0)) / 2
    return Settings(
        teacher=teacher,
        electronic_temperature_K=kelvin,
        descriptors=basis,
        files=files,
        **limits_of(block, timestep_fs),
    ).model_dump(mode="json")


def _with_its_defaults(
    teacher: dict[str, Any], theirs: dict[str, Any] | None, typed: dict[str, Any]
) -> dict[str, Any]:
    """A potential's own basis and cutoff stand in for PySCF's defaults, which may have changed."""
    if theirs is None or not theirs["name"] == teacher["name"] == "pyscf" or "basis" in typed:
        return teacher
    keys = ["basis"] if "cutoff" in typed else ["basis", "cutoff_Ry"]
    return teacher | {key: theirs[key] for key in keys}


def _content(name: str, beside: Path) -> bytes:
    if not (path := locate_potential(name, beside)):
        hint = suggestion(name, _ready())
        raise InputError(f"learn.potential: {name} is not from `fit`, nor a ready one. {hint}")
    if path.stat().st_size > _MOST_BYTES:
        raise InputError(f"learn.potential: {path} is over 8 MB, and so not from `aimd-flows fit`.")
    return path.read_bytes()


def _require_same_model(given: Potential, teacher: dict[str, Any], element: str) -> None:
    if given.basis.element != element:
        raise InputError(f"learn.potential: it is for {given.basis.element}, not {element}.")
    if given.teacher is None:
        return
    theirs, ours = surface_of(given.teacher), surface_of(teacher)
    if teacher["electronic_temperature_K"] is not None:
        theirs["electronic_temperature_K"] = given.electronic_temperature_K
        ours["electronic_temperature_K"] = teacher["electronic_temperature_K"]
    if theirs.get("kpts") != ours.get("kpts"):
        was, now = (kpts_words(surface.get("kpts")) for surface in (theirs, ours))
        fix = f"Give `kpts: {json.dumps(theirs['kpts'])}`" if "kpts" in theirs else "Remove the key"
        raise InputError(
            f"engine.kpts: the potential was trained with {was}, not {now}. {fix}, or leave the "
            "potential out and learn anew."
        )
    if changes := differences(theirs, ours):
        raise InputError(
            f"engine: the potential was trained with other settings ({'; '.join(changes)}). Give "
            "each key the value that it was, as in `cutoff: 50 Ry`, or leave the potential out "
            "and learn anew."
        )
