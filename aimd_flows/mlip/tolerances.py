"""How far a surrogate may be from DFT."""

from collections.abc import Iterable, Mapping
from typing import Any

DIFFERENCES = {
    "dft_force_difference": "dft_force_difference_eV_per_A",
    "dft_pressure_difference": "dft_pressure_difference_GPa",
}
TOLERANCES = {  # their keys in the surrogate's settings
    "dft_force_difference": "force_tolerance_eV_per_A",
    "dft_pressure_difference": "pressure_tolerance_GPa",
}


def shares_of_tolerance(differences: Mapping[str, float], engine: Mapping[str, Any]) -> list[float]:
    """A surrogate's differences from DFT, with their signs. Beyond ±1 is too far."""
    return [differences[name] / engine[key] for name, key in TOLERANCES.items()]


def within_tolerance(shares: Iterable[float]) -> bool:
    return all(abs(share) <= 1 for share in shares)
