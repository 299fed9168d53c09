"""The `engine` block of a campaign file, for CPMD, and what it resolves to."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from ase import Atoms
from pydantic import Field, ValidationError, field_validator

from aimd_flows.engines.cpmd import pseudopotentials
from aimd_flows.engines.cpmd.pseudopotentials import FUNCTIONALS, GTH, Pseudopotential
from aimd_flows.errors import InputError
from aimd_flows.spec import units
from aimd_flows.spec.blocks import Block, above_zero, one_of
from aimd_flows.spec.campaign import Record
from aimd_flows.spec.kpoints import Sampling, read_kpts, resolved_kpts
from aimd_flows.text_files import typed_path

LINE_LENGTH = 80  # CPMD silently drops the rest of a line
_LARGEST_TEMPLATE_BYTES = 100_000
_METHODS = ("bo", "cp", "free-energy")
_PULAY_CUTOFF_RY = 120.0
_KPOINTS_LINE = re.compile(r"(?!.*\bKDP\b)(.* )?KPOINTS?( .*)?")  # k·p has orbitals at Γ alone

Cutoff = Annotated[float, above_zero(units.CUTOFF)]
Hartrees = Annotated[float, above_zero(units.HARTREES)]


class Settings(Record):
    """Every default filled in. docs/cpmd-engine.md explains each."""

    method: Annotated[str, one_of(*_METHODS)]
    xc: Annotated[str, one_of(*FUNCTIONALS)]
    cutoff_Ry: float
    pseudopotentials: dict[str, Pseudopotential]
    npt_cutoff_Ry: float
    step_height_Ry: float
    step_width_Ry: float
    cell_mass_ratio: float
    offset_kinetic_pressure: bool
    chain_length: int
    electron_mass_au: float
    electron_frequency_per_cm: float
    electron_target_Ha: float | None  # None: Blöchl and Parrinello's
    electron_limit: float
    on_heating: Annotated[str, one_of("quench", "stop")]
    electronic_temperature_K: float | None  # None: the ions'
    scf_tolerance: float
    empty_states: int
    pulay_cutoff_Ry: float | None
    keywords: dict[str, list[str]]
    template: str | None  # its text
    kpts: Sampling = None

    @field_validator("kpts")
    @classmethod
    def _readable_kpts(cls, kpts: Sampling) -> Sampling:
        return read_kpts(kpts)

    @field_validator("keywords")
    @classmethod
    def _plain_lines(cls, keywords: dict[str, list[str]]) -> dict[str, list[str]]:
        return {section: _checked_lines(lines) for section, lines in keywords.items()}

    @classmethod
    def stored(cls, settings: Mapping[str, Any]) -> Settings:
        """Stored settings are checked again, since they may come from somebody else's archive."""
        try:
            return cls.model_validate(settings)
        except ValidationError as error:
            fault = error.errors()[0]
            where, reason = ".".join(map(str, fault["loc"])), fault["msg"]
            raise InputError(
                f"engine.{where}: {reason.removeprefix('Value error, ').rstrip('.')}. The stored "
                "settings are damaged: make the campaign again from its file."
            ) from None

    def as_stored(self) -> dict[str, Any]:
        """Without `kpts` at Γ, so that campaigns from before that key compare equal."""
        return self.model_dump(exclude={"kpts"} if self.kpts is None else None)

    @property
    def has_kpoints_keyword(self) -> bool:
        return any(map(_KPOINTS_LINE.fullmatch, self.keywords.get("system", [])))

    @property
    def kpoints_key(self) -> str | None:
        """The key that asks for k-points. A template of the user's own answers for itself."""
        if self.kpts is not None:
            return "kpts"
        return "keywords" if self.has_kpoints_keyword and self.template is None else None

    def electrons(self, atoms: Atoms) -> int:
        return sum(self.pseudopotentials[symbol].valence for symbol in atoms.symbols)


def _checked_lines(items: list[str]) -> list[str]:
    lines = [line.strip() for item in items for line in item.splitlines() if line.strip()]
    for line in lines:
        if len(line) >= LINE_LENGTH or "&" in line or not (line.isascii() and line.isprintable()):
            raise InputError(
                f"{line[:40]!r} cannot go in a section. Use plain ASCII lines of under "
                f"{LINE_LENGTH} characters, with no '&'."
            )
    return lines


class FileBlock(Block):
    file: str | None = None
    lmax: Annotated[str, one_of("s", "p", "d", "f")] | None = None


class KeywordsBlock(Block):
    cpmd: list[str] = []
    dft: list[str] = []
    system: list[str] = []
    atoms: list[str] = []

    @field_validator("*", mode="before")
    @classmethod
    def _lines(cls, given: Any) -> Any:
        items = given if isinstance(given, list) else [given]
        if not all(isinstance(item, str) for item in items):
            raise InputError("give a list of input lines, as in [MAXITER, 200].")
        return _checked_lines(items)


class CPMDBlock(Block):
    method: Annotated[str, one_of(*_METHODS)] = "bo"
    xc: Annotated[str, one_of(*FUNCTIONALS)] = "blyp"
    cutoff_Ry: Cutoff | None = Field(None, alias="cutoff")
    kpts: Any = None
    pseudopotentials: dict[str, FileBlock] = {}
    npt_cutoff_Ry: Cutoff | None = Field(None, alias="npt_cutoff")
    step_height_Ry: Cutoff = Field(40.0, alias="step_height")
    step_width_Ry: Cutoff = Field(6.0, alias="step_width")
    cell_mass_ratio: float = Field(1.0, gt=0)
    offset_kinetic_pressure: bool = True
    chain_length: int = Field(4, ge=2, le=10)
    electron_mass_au: Annotated[float, above_zero(units.ELECTRON_MASS)] | None = Field(
        None, alias="electron_mass"
    )
    electron_frequency_per_cm: Annotated[float, above_zero(units.WAVENUMBER)] = Field(
        15000.0, alias="electron_frequency"
    )
    electron_target_Ha: Hartrees | None = Field(None, alias="electron_target")
    electron_limit: float = Field(3.0, gt=0)
    on_heating: Annotated[str, one_of("quench", "stop")] = "quench"
    electronic_temperature_K: Annotated[float, above_zero(units.SMEARING)] | None = Field(
        None, alias="electronic_temperature"
    )
    scf_tolerance: float | None = Field(None, gt=0, lt=1)
    empty_states: int | None = Field(None, ge=1, le=100_000)
    pulay: bool = True
    pulay_cutoff_Ry: Cutoff | None = Field(None, alias="pulay_cutoff")
    keywords: KeywordsBlock = KeywordsBlock.model_construct()
    template: str | None = None

    @field_validator("xc", mode="before")
    @classmethod
    def _cpmd_spelling(cls, given: Any) -> Any:
        return "bp86" if str(given).lower() == "bp" else given

    @field_validator("pseudopotentials", mode="before")
    @classmethod
    def _file_names_alone(cls, given: Any) -> Any:
        if isinstance(given, str) and given.lower() == GTH:
            return {GTH: {"file": GTH}}
        if not isinstance(given, dict):
            raise InputError("give gth, or a file for each element, as in {P: P_MT_BLYP.psp}.")
        return {key: {"file": v} if isinstance(v, str) else v for key, v in given.items()}

    def resolved(self, atoms: Atoms, beside: Path) -> Settings:
        chosen = self._pseudopotentials(atoms)
        cutoff_Ry = self.cutoff_Ry or _suitable_cutoff_Ry(chosen)
        npt_cutoff_Ry = self.npt_cutoff_Ry or cutoff_Ry + max(10.0, 0.2 * cutoff_Ry)
        pulay_cutoff_Ry = self.pulay_cutoff_Ry or max(_PULAY_CUTOFF_RY, 2 * cutoff_Ry)
        for key, value in (("npt_cutoff", npt_cutoff_Ry), ("pulay_cutoff", pulay_cutoff_Ry)):
            if value <= cutoff_Ry:
                raise InputError(f"engine.{key}: give more than the cutoff of {cutoff_Ry:g} Ry.")
        if self.electronic_temperature_K and self.method != "free-energy":
            raise InputError(
                "engine.electronic_temperature: only method: free-energy smears the electrons. "
                "Choose that method, or remove this key."
            )
        heavy = atoms.get_masses().min() > 28
        settings = Settings.model_validate(
            {name: getattr(self, name) for name in Settings.model_fields}
            | {
                "cutoff_Ry": cutoff_Ry,
                "kpts": resolved_kpts(self.kpts, atoms),
                "pseudopotentials": chosen,
                "npt_cutoff_Ry": npt_cutoff_Ry,
                "electron_mass_au": self.electron_mass_au or (1000.0 if heavy else 400.0),
                "scf_tolerance": self.scf_tolerance
                or (1e-5 if self.method == "free-energy" else 1e-6),
                "empty_states": self.empty_states or max(8, 3 * len(atoms) // 2),
                "pulay_cutoff_Ry": pulay_cutoff_Ry if self.pulay else None,
                "keywords": self.keywords.model_dump(),
                "template": _template_text(beside / typed_path(self.template))
                if self.template
                else None,
            }
        )
        if settings.kpts is not None and settings.has_kpoints_keyword:
            raise InputError("engine.kpts: engine.keywords has KPOINTS too. Remove one of them.")
        if settings.kpoints_key and self.method == "cp":
            raise InputError(
                "engine.method: CPMD has no Car-Parrinello dynamics with k-points. Choose bo or "
                f"free-energy, or take the k-points out of engine.{settings.kpoints_key}."
            )
        if settings.electrons(atoms) % 2 and self.method != "free-energy":
            raise InputError(
                f"engine.method: {self.method} needs an even number of electrons, not "
                f"{settings.electrons(atoms)}. Use method: free-energy, or change the atoms."
            )
        return settings

    def _pseudopotentials(self, atoms: Atoms) -> dict[str, Pseudopotential]:
        elements = sorted(set(atoms.symbols))
        if absent := sorted(self.pseudopotentials.keys() - {GTH, *elements}):
            raise InputError(
                f"engine.pseudopotentials: the structure has no {absent[0]!r}, "
                f"only {', '.join(elements)}."
            )
        chosen = {}
        for symbol in elements:
            if np.ptp(atoms.get_masses()[atoms.symbols == symbol]) > 0:
                raise InputError(f"structure: CPMD needs one mass for all {symbol} atoms.")
            block = self.pseudopotentials.get(symbol) or self.pseudopotentials.get(GTH)
            file, lmax = (block.file, block.lmax) if block else (None, None)
            chosen[symbol] = pseudopotentials.choose(symbol, self.xc, file, lmax and lmax.upper())
        return chosen


def _suitable_cutoff_Ry(chosen: dict[str, Pseudopotential]) -> float:
    for pseudopotential in chosen.values():
        if pseudopotential.cutoff_Ry is None:
            raise InputError(
                f"engine.cutoff: no default is known for {pseudopotential.file}. Give one that "
                "you have found to converge, as in cutoff: 70 Ry."
            )
    return max(pseudopotential.cutoff_Ry or 0.0 for pseudopotential in chosen.values())


def _template_text(path: Path) -> str:
    if not path.is_file() or path.stat().st_size > _LARGEST_TEMPLATE_BYTES:
        raise InputError(f"engine.template: {path} is not a file of under 100 kB.")
    try:
        return path.read_text(encoding="utf-8-sig")
    except UnicodeDecodeError:
        raise InputError(f"engine.template: save {path} as UTF-8.") from None
