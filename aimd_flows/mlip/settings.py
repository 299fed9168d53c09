"""The surrogate engine's settings: a campaign's `learn` block, with its `engine` as reference."""

import base64
import json
import math
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from ase import Atoms
from ase.data import covalent_radii

from aimd_flows.engines.kmesh import takes_mesh, with_kpts
from aimd_flows.engines.lammps.pod import Basis
from aimd_flows.engines.registry import SURROGATE
from aimd_flows.errors import InputError
from aimd_flows.mlip.ace.potential import ACEPotential
from aimd_flows.mlip.dispersion import dispersion_of
from aimd_flows.mlip.pod.environments import with_environments
from aimd_flows.mlip.pod.potential import Potential
from aimd_flows.mlip.potentials import AnyPotential, potential_content, unpack_potential
from aimd_flows.spec.campaign import Record, differences
from aimd_flows.spec.campaign_file import CampaignFile, LearnBlock
from aimd_flows.spec.engine_files import is_reference
from aimd_flows.spec.kpoints import kpts_words, resolved_kpts
from aimd_flows.spec.model import FROZEN, GAMMA_ASKED, ON_THE_FLY, fixed_model, is_own_dft

_GIVEN = "potential"
_LIMITS = {"budget_s", "trusted_grade", "force_tolerance_eV_per_A", "pressure_tolerance_GPa"}
_USUAL_PILOTS = 2
_KPOINT_WIDTH = 6.0  # of a cell times its mesh, in covalent bonds


class FrozenSettings(Record):
    """Of a potential that is learned first, and is fixed while anything is measured."""

    name: str = SURROGATE
    mode: str = FROZEN
    teacher: dict[str, Any]
    electronic_temperature_K: float | None  # None: the ions'
    budget_s: float  # of one core, that is left for labels
    trusted_grade: float
    force_tolerance_eV_per_A: float
    pressure_tolerance_GPa: float
    pilots: int
    pilot: bool = False  # set for the runs that are
    checks: dict[str, Any] | None = None  # the reference's `kpts` for those, if they differ
    digest: str | None = None  # of the potential, once there is one
    files: dict[str, str] = {}  # that potential, in Base64

    @property
    def potential(self) -> ACEPotential | None:
        return _decoded(self.files[_GIVEN]) if self.files else None

    def electrons_K(self, ions_K: float) -> float:
        return ions_K if self.electronic_temperature_K is None else self.electronic_temperature_K


class Settings(Record):
    """Of a linear potential that is refitted on the fly."""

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


class Kept(NamedTuple):
    """What a stored campaign began with, where its file leaves the choice to this program."""

    mode: str | None = None
    potential: bytes | None = None
    kpts: dict[str, Any] | None = None
    electronic_temperature_K: float | None = None

    @classmethod
    def of(cls, engine: Mapping[str, Any], with_its_potential: bool) -> Kept:
        text = engine["files"].get(_GIVEN) if with_its_potential else None
        return cls(
            engine.get("mode", ON_THE_FLY),
            base64.b64decode(text) if text and not is_reference(text) else None,
            engine["teacher"].get("kpts"),
            engine["electronic_temperature_K"],
        )


def smears(teacher: dict[str, Any]) -> bool:
    """CPMD's other methods have whole occupations, at any temperature."""
    return teacher.get("method", "free-energy") == "free-energy"


def has_hot_electrons(settings: FrozenSettings) -> bool:
    """Whether the reference is known to give a free energy, E - TS."""
    teacher = settings.teacher
    return is_own_dft(teacher) and smears(teacher) and settings.electronic_temperature_K != 0


def without_dispersion(teacher: dict[str, Any]) -> dict[str, Any]:
    """The engine that makes a frozen potential's labels. Its dispersion is added analytically."""
    return teacher | {"dispersion": None} if teacher["name"] == "pyscf" else teacher


def surface_of(teacher: dict[str, Any]) -> dict[str, Any]:
    """What labels must share to be fitted together."""
    return fixed_model(teacher) | {"smearing": smears(teacher)}


def limits_of(block: LearnBlock, timestep_fs: float) -> dict[str, Any]:
    """Those settings of refits on the fly that leave the energy surface as it is."""
    if block.pilots:
        raise InputError("learn.pilots: they are for `mode: frozen`. Remove this key.")
    if block.check_kpts is not None:
        raise InputError("learn.check_kpts: they are for `mode: frozen`. Remove this key.")
    if not (interval := block.label_interval.steps(timestep_fs)):
        raise InputError("learn.label_interval: give at least one timestep.")
    return block.model_dump(include=_LIMITS) | {"label_interval_steps": interval}


def frozen_limits_of(block: LearnBlock, teacher: dict[str, Any], atoms: Atoms) -> dict[str, Any]:
    """Likewise of a frozen potential."""
    usual = 0 if block.potential else _USUAL_PILOTS
    limits = block.model_dump(include=_LIMITS)
    limits |= {"pilots": usual if block.pilots is None else block.pilots, "checks": None}
    if block.check_kpts is None:
        return limits
    if not takes_mesh(teacher):
        raise InputError("learn.check_kpts: this `engine` takes no k-points. Remove this key.")
    return limits | {"checks": {"kpts": resolved_kpts(block.check_kpts, atoms, "learn.check_kpts")}}


def resolve_learning(
    file: CampaignFile,
    teacher: dict[str, Any],
    atoms: Atoms,
    beside: Path,
    timestep_fs: float,
    kept: Kept | None = None,
) -> dict[str, Any]:
    assert file.learn is not None
    block, given, content, kept = file.learn, None, b"", kept or Kept()
    if teacher.get("method") == "cp":
        raise InputError(
            "engine.method: the reference DFT takes no steps. Choose bo or free-energy."
        )
    if block.potential:
        content = kept.potential or potential_content(block.potential, beside, "learn.potential")
        given = unpack_potential(content, f"learn.potential: {block.potential}")
        teacher = _with_its_defaults(teacher, given, file.engine)
        _require_same_model(given, teacher, atoms)
    if not isinstance(given, Potential) and _freezes(file, given, teacher, atoms, kept.mode):
        return _frozen(block, teacher, atoms, given, content, kept.kpts)
    assert not isinstance(given, ACEPotential)
    if given and block.mode == FROZEN:
        raise InputError(
            f"learn.mode: {block.potential} is a linear POD potential, which is refitted on the "
            "fly. Remove this key, or fit its labels anew with `aimd-flows fit`."
        )
    kelvins = [kelvin for ladder in file.ladders for kelvin in ladder.temperature_K]
    kelvin = teacher.get("electronic_temperature_K")
    if given and kelvin is None:
        kelvin = given.electronic_temperature_K
    if kelvin is None:
        kelvin = kept.electronic_temperature_K
    if kelvin is None:  # one surface must serve every rung
        kelvin = (min(kelvins, default=0.0) + max(kelvins, default=0.0)) / 2
    if fault := _beyond_pod(teacher, atoms):
        raise InputError(f"learn: on the fly it takes {fault}. Use `mode: frozen`.")
    return Settings(
        teacher=teacher,
        electronic_temperature_K=kelvin,
        descriptors=given.basis if given else Basis.of(atoms.symbols[0]),
        files={_GIVEN: base64.b64encode(content).decode()} if given else {},
        **limits_of(block, timestep_fs),
    ).model_dump(mode="json")


def _freezes(
    file: CampaignFile,
    given: ACEPotential | None,
    teacher: dict[str, Any],
    atoms: Atoms,
    stored_mode: str | None,
) -> bool:
    assert file.learn is not None
    if given and file.learn.mode == ON_THE_FLY:
        raise InputError(
            f"learn.mode: {file.learn.potential} is not linear, and so cannot be refitted on the "
            "fly. Remove this key."
        )
    if given or (mode := file.learn.mode or stored_mode):
        return bool(given) or mode == FROZEN
    if file.learn.explore is None and "label_interval" not in file.learn.model_fields_set:
        return True
    # Those keys ask for refits on the fly, if such can serve the campaign.
    return bool(file.studies or _beyond_pod(teacher, atoms))


def _beyond_pod(teacher: dict[str, Any], atoms: Atoms) -> str | None:
    if len(elements := sorted(atoms.symbols.species())) > 1:
        return f"one element, and the atoms are {', '.join(elements)}"
    return None if is_own_dft(teacher) else "pyscf or cpmd as its `engine`"


def _frozen(
    block: LearnBlock,
    teacher: dict[str, Any],
    atoms: Atoms,
    given: ACEPotential | None,
    content: bytes,
    stored_kpts: dict[str, Any] | None,
) -> dict[str, Any]:
    kelvin = teacher.get("electronic_temperature_K") if is_own_dft(teacher) else None
    if given and kelvin is None:
        kelvin = given.electronic_temperature_K
    chosen = given and given.teacher or {"kpts", GAMMA_ASKED} & set(teacher)
    if takes_mesh(teacher) and not chosen:
        teacher = with_kpts(teacher, stored_kpts or label_kpts(atoms))
    settings = FrozenSettings(
        teacher=teacher, electronic_temperature_K=kelvin, **frozen_limits_of(block, teacher, atoms)
    ).model_dump(mode="json")
    return with_potential(settings, given, content) if given else settings


def label_kpts(atoms: Atoms) -> dict[str, Any]:
    """A spacing, since labels come in cells of many sizes and densities."""
    width_A = _KPOINT_WIDTH * 2 * float(covalent_radii[atoms.numbers].mean())
    return {"spacing_per_A": round(2 * math.pi / width_A, 2), "gamma": None}


def with_potential(
    settings: Mapping[str, Any], potential: ACEPotential, content: bytes | None = None
) -> dict[str, Any]:
    """Frozen settings that run on this potential. `content` saves packing it again."""
    text = base64.b64encode(content or potential.packed()).decode()
    return {**settings, "digest": potential.digest, "files": {_GIVEN: text}}


@lru_cache(maxsize=4)
def _decoded(text: str) -> ACEPotential:
    potential = unpack_potential(base64.b64decode(text), "learn.potential")
    if not isinstance(potential, ACEPotential):
        raise InputError("learn.potential: a linear POD potential cannot be frozen.")
    return potential


def _with_its_defaults(
    teacher: dict[str, Any], given: AnyPotential, typed: dict[str, Any]
) -> dict[str, Any]:
    """A potential's own settings stand in for the defaults, which may have changed."""
    if (theirs := given.teacher) is None or theirs["name"] != teacher["name"]:
        return teacher
    if isinstance(given, ACEPotential) and is_own_dft(teacher) and typed.get("kpts") is None:
        teacher = with_kpts(teacher, theirs.get("kpts"))
    if teacher["name"] != "pyscf" or "basis" in typed:
        return teacher
    keys = ["basis"] if "cutoff" in typed else ["basis", "cutoff_Ry"]
    return teacher | {key: theirs[key] for key in keys}


def _require_same_model(given: AnyPotential, teacher: dict[str, Any], atoms: Atoms) -> None:
    if others := sorted(atoms.symbols.species() - set(given.elements)):
        known = ", ".join(given.elements)
        raise InputError(f"learn.potential: it is for {known}, not {others[0]}.")
    if given.teacher is None:
        if isinstance(given, ACEPotential) and dispersion_of(teacher):
            raise InputError(
                "engine.dispersion: it would be added to a potential whose labels came from "
                "files, and may hold it already. Remove this key."
            )
        return
    if isinstance(given, ACEPotential):
        teacher = without_dispersion(teacher)
    theirs, ours = surface_of(given.teacher), surface_of(teacher)
    any_kelvin = isinstance(given, ACEPotential) and given.reference_K is not None
    if teacher.get("electronic_temperature_K") is not None and not any_kelvin:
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
