"""The choices that an analysis leaves open."""

from dataclasses import dataclass

DEFAULT_BROADENING_eV = 0.1
FIRST_MINIMUM, SMOOTH = "first-minimum", "smooth"


@dataclass(frozen=True)
class Options:
    # FIRST_MINIMUM, SMOOTH or a radius in Å. None: smooth for pure carbon, else the first minimum.
    coordination: str | float | None = None
    bond_A: float = 2.8  # between phosphorus atoms, in the analysis of molecules
    r_max_A: float = 7.0
    k_max_per_A: float = 8.0
    broadening_eV: float = DEFAULT_BROADENING_eV
    windows: int = 4  # of time, for the density of states
