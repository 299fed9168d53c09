"""The settings in words, for a methods section."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

from aimd_flows.md.description import integrator_sentence
from aimd_flows.spec.campaign import DynamicsSpec
from aimd_flows.spec.kpoints import kpts_words

_DISPERSION = {"d3": "zero", "d3bj": "Becke-Johnson"}


def sentences(
    settings: Mapping[str, Any], ensembles: Collection[str], dynamics: DynamicsSpec | None
) -> Iterator[str]:
    bases = ", ".join(f"{name} for {element}" for element, name in settings["basis"].items())
    what = "Born-Oppenheimer forces" if ensembles else "Energies, forces and stresses"
    yield (
        f"{what} came from spin-restricted Kohn-Sham DFT at {kpts_words(settings.get('kpts'))}, "
        "with the "
        f"{settings['xc'].upper()} functional, GTH pseudopotentials ({settings['pseudo']}), a "
        f"Gaussian basis ({bases}) and a density cutoff of {settings['cutoff_Ry']:g} Ry, in "
        "aimd-flows' own engine on PySCF's tables and libxc."
    )
    if damping := _DISPERSION.get(settings["dispersion"]):
        yield f"Two-body D3 dispersion was added, with {damping} damping."
    kelvin = settings["electronic_temperature_K"]
    smeared = "the ions' temperature" if kelvin is None else f"{kelvin:g} K"
    filling = "were whole" if kelvin == 0 else f"followed a Fermi-Dirac distribution at {smeared}"
    yield (
        f"Occupations {filling}, and each SCF ended at a change of the density matrix under "
        f"{_scientific(settings['scf_tolerance'])} (Frobenius norm over √atoms)."
    )
    if ensembles:
        yield integrator_sentence(ensembles, dynamics)


def _scientific(value: float) -> str:
    mantissa, exponent = f"{value:e}".split("e")
    power = str(int(exponent)).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))
    return f"{float(mantissa):g} × 10{power}"
