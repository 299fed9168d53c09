"""How far a surrogate may be from DFT."""

from collections.abc import Iterable, Mapping
from typing import Any

DIFFERENCES = {
    "dft_force_difference": "dft_force_difference_eV_per_A",
    "dft_pressure_difference": "dft_pressure_difference_GPa",
}
#: A frozen surrogate's rungs have this too. It has no tolerance, since only its changes matter.
ENERGY_DIFFERENCE = {"dft_energy_difference": "dft_energy_difference_eV_per_atom"}
TOLERANCES = {  # their keys in the surrogate's settings
    "dft_force_difference": "force_tolerance_eV_per_A",
    "dft_pressure_difference": "pressure_tolerance_GPa",
}


def shares_of_tolerance(differences: Mapping[str, float], engine: Mapping[str, Any]) -> list[float]:
    """A surrogate's differences from DFT, with their signs. Beyond ±1 is too far.

    A reference with no stress gives none in pressure.
    """
    return [differences[x] / engine[key] for x, key in TOLERANCES.items() if x in differences]


def within_tolerance(shares: Iterable[float]) -> bool:
    return all(abs(share) <= 1 for share in shares)
