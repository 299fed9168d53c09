"""Two-body D3 dispersion as the pyscf engine adds it, but fast enough to go with a surrogate.

Grimme, Antony, Ehrlich and Krieg, J. Chem. Phys. 132, 154104 (2010), and for Becke-Johnson damping
Grimme, Ehrlich and Goerigk, J. Comput. Chem. 32, 1456 (2011).
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

#: In a periodic cell, pairs fade out between these, and a uniform medium takes their place.
NEAR_A = (6.0, 10.0)
#: The engine's own pairs fade out between these, and its coordination numbers end at the last.
FAR_A, COUNTED_A = (30.75, 31.75), 21.17

_DAMPING = {"d3": "zero", "d3bj": "Becke-Johnson"}
_LAMMPS_DAMPING = {"d3": "original", "d3bj": "bj"}
_LAMMPS_FUNCTIONAL = {"blyp": "b-lyp", "bp86": "b-p"}


class Dispersion(NamedTuple):
    """The pyscf engine's `xc` and `dispersion`, as it resolves them."""

    xc: str
    name: str

    def sentence(self) -> str:
        return (
            f"Two-body D3 dispersion, with {_DAMPING[self.name]} damping and the parameters for "
            f"{self.xc.upper()}, was left out of the reference frames and added to the potential "
            "as an analytic term. Its C6 coefficients followed the coordination numbers, and "
            f"between {NEAR_A[0]:g} and {NEAR_A[1]:g} Å its pairs gave way to a uniform medium."
        )

    def lammps_words(self, elements: Sequence[str]) -> tuple[str, str]:
        """What to add to `pair_style hybrid/overlay`, and the arguments of its `pair_coeff`.

        That style has no tail term, and so needs the engine's own cutoffs.
        """
        damping, xc = _LAMMPS_DAMPING[self.name], _LAMMPS_FUNCTIONAL.get(self.xc, self.xc)
        style = f"dispersion/d3 {damping} {xc} {sum(FAR_A) / 2:g} {COUNTED_A:g}"
        return style, f"* * dispersion/d3 {' '.join(elements)}"


def dispersion_of(teacher: Mapping[str, Any]) -> Dispersion | None:
    """What a frozen potential's labels leave out. Other engines keep theirs in the labels."""
    if teacher["name"] != "pyscf" or not teacher.get("dispersion"):
        return None
    return Dispersion(teacher["xc"], teacher["dispersion"])
