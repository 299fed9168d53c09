"""The `engine` block of a campaign file, for PySCF."""

from dataclasses import asdict
from typing import Annotated, Any

from ase import Atoms
from pydantic import Field, PlainValidator

from aimd_flows.engines.pyscf.method import DEFAULT_SCF_TOLERANCE, resolve_method
from aimd_flows.errors import InputError
from aimd_flows.spec import units
from aimd_flows.spec.blocks import Block, Keyword, above_zero
from aimd_flows.spec.kpoints import Sampling, read_kpts, resolved_kpts


def _basis(given: object) -> object:
    names = given.values() if isinstance(given, dict) else [given]
    if not all(isinstance(name, str) for name in names):
        raise InputError("give one name, or one for each element, as in {P: gth-dzvp-molopt}.")
    return given


def _smearing(given: object) -> float:
    temperature_K = units.SMEARING.parse(given)
    if temperature_K < 0:
        raise InputError(f"must be zero or more, not {given}.")
    return temperature_K


class PySCFSettings(Block):
    xc: Keyword = "blyp"
    basis: Annotated[str | dict[str, str], PlainValidator(_basis)] | None = None
    cutoff_Ry: Annotated[float, above_zero(units.CUTOFF)] | None = Field(None, alias="cutoff")
    dispersion: Keyword | None = None
    electronic_temperature_K: Annotated[float, PlainValidator(_smearing)] | None = Field(
        None, alias="electronic_temperature"
    )
    scf_tolerance: float = Field(DEFAULT_SCF_TOLERANCE, gt=0, lt=1)
    kpts: Annotated[Sampling, PlainValidator(read_kpts)] = None

    def resolved(self, atoms: Atoms) -> dict[str, Any]:
        """An electronic temperature of None follows each rung's ionic temperature."""
        elements = sorted(set(atoms.symbols))
        if isinstance(self.basis, dict) and (absent := sorted(self.basis.keys() - elements)):
            raise InputError(
                f"engine.basis: the structure has no {absent[0]!r}, only {', '.join(elements)}."
            )
        dispersion = None if self.dispersion == "none" else self.dispersion
        try:
            method = resolve_method(elements, self.xc, self.basis, self.cutoff_Ry, dispersion)
        except InputError as error:
            own_key = str(error).partition(":")[0] in ("xc", "basis", "cutoff", "dispersion")
            raise InputError(f"engine.{error}" if own_key else str(error)) from None
        settings = asdict(method) | {
            "electronic_temperature_K": self.electronic_temperature_K,
            "scf_tolerance": self.scf_tolerance,
        }
        # With no key for the Γ point, campaigns that were stored without one resume.
        kpts = resolved_kpts(self.kpts, atoms)
        return settings if kpts is None else settings | {"kpts": kpts}
