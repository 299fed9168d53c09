"""The level of theory: a functional, bases and a cutoff, and their defaults."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from importlib.util import find_spec
from math import ceil, isfinite
from typing import Any

from aimd_flows.engines.pyscf.functionals import FUNCTIONALS
from aimd_flows.errors import InputError

DEFAULT_SCF_TOLERANCE = 3e-5
MINIMUM_CUTOFF_RY = 20.0


DISPERSION_DAMPING = {"d3": "d3zero", "d3bj": "d3bj"}

_FUNCTIONAL_ALIASES = {"bp": "bp86", "pade": "lda"}
# The long-ranged MOLOPT set is nearly linearly dependent in dense carbon. The short-ranged one has
# no d functions for Mg, without which compressed MgO misses a conduction band.
_DEFAULT_BASIS = {"P": "gth-dzvp-molopt", "Mg": "gth-dzvp"}
_FALLBACK_BASIS = "gth-dzvp-molopt-sr"
# The elements whose basis and cutoff docs/validation.md checks.
_CHECKED_CUTOFF_RY = {
    "H": 250.0, "C": 200.0, "O": 700.0, "Mg": 2000.0, "Al": 150.0,
    "Si": 80.0, "P": 100.0, "Ca": 300.0, "Ge": 150.0,
}  # fmt: skip
_SAME_IN_ANY_BASIS = ("C", "P")


@dataclass(frozen=True)
class Method:
    """Everything that defines the energy surface, apart from the electronic temperature."""

    xc: str
    basis: dict[str, str]
    pseudo: str
    cutoff_Ry: float
    dispersion: str | None

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> Method:
        """From an engine's resolved settings."""
        return cls(**{field.name: settings[field.name] for field in fields(cls)})


def resolve_method(
    symbols: Iterable[str],
    xc: str,
    basis: str | Mapping[str, str] | None = None,
    cutoff_Ry: float | None = None,
    dispersion: str | None = None,
) -> Method:
    """Fill in the defaults for these elements, and refuse what cannot be computed."""
    xc = _functional_name(xc)
    pseudo = FUNCTIONALS[xc].pseudo
    bases = {symbol: _basis_name(symbol, basis) for symbol in sorted(set(symbols))}
    defaults = [_default_cutoff_Ry(symbol, name, pseudo) for symbol, name in bases.items()]
    if cutoff_Ry is None:
        cutoff_Ry = max(defaults, default=MINIMUM_CUTOFF_RY)
    if not isfinite(cutoff_Ry) or cutoff_Ry < MINIMUM_CUTOFF_RY:
        raise InputError(
            f"cutoff: {cutoff_Ry:g} Ry cannot represent the density. Give at least "
            f"{MINIMUM_CUTOFF_RY:g} Ry, or leave it out for a converged default."
        )
    return Method(xc, bases, pseudo, float(cutoff_Ry), _dispersion_name(dispersion, xc))


def unchecked_defaults(method: Method) -> list[str]:
    """A warning, if an element has no checked basis and cutoff, and either is left at a default."""
    unchecked = [symbol for symbol in method.basis if symbol not in _CHECKED_CUTOFF_RY]
    if not unchecked:
        return []
    if method.cutoff_Ry == resolve_method(method.basis, method.xc, method.basis).cutoff_Ry:
        return [
            f"There is no checked default of basis and cutoff for {', '.join(unchecked)}. The "
            f"cutoff of {method.cutoff_Ry:g} Ry comes from the sharpest Gaussian, and pressures "
            "may be off by a few GPa. A `convergence` study tests it, and a lattice constant or "
            "plane waves test the basis."
        ]
    if by_default := [x for x in unchecked if method.basis[x] == _basis_name(x, None)]:
        return [
            f"There is no checked default basis for {', '.join(by_default)}. A lattice constant or "
            "plane waves test it."
        ]
    return []


def _functional_name(xc: str) -> str:
    name = xc.strip().lower()
    name = _FUNCTIONAL_ALIASES.get(name, name)
    if name not in FUNCTIONALS:
        raise InputError(f"xc: {xc!r} is not supported. Choose one of {', '.join(FUNCTIONALS)}.")
    return name


def _basis_name(symbol: str, basis: str | Mapping[str, str] | None) -> str:
    given = basis.get(symbol) if isinstance(basis, Mapping) else basis
    if given is None:
        return _DEFAULT_BASIS.get(symbol, _FALLBACK_BASIS)
    return given.strip().lower()


def _default_cutoff_Ry(symbol: str, basis: str, pseudo: str) -> float:
    from aimd_flows.engines.pyscf.species import load_species

    species = load_species(symbol, basis, pseudo)
    if symbol in _CHECKED_CUTOFF_RY and (
        basis == _basis_name(symbol, None) or symbol in _SAME_IN_ANY_BASIS
    ):
        return _CHECKED_CUTOFF_RY[symbol]
    sharpest = max(species.largest_exponent, 0.5 / species.local_radius**2)
    return 50.0 * ceil(sharpest)


def _dispersion_name(dispersion: str | None, xc: str) -> str | None:
    if dispersion is None:
        return None
    name = dispersion.strip().lower()
    if name not in DISPERSION_DAMPING:
        raise InputError(
            f"dispersion: {dispersion!r} is not supported. Choose d3 (zero damping) or d3bj "
            "(Becke-Johnson damping), or leave it out."
        )
    if xc == "lda":
        raise InputError("dispersion: D3 has no parameters for lda. Remove it, or choose a GGA.")
    if find_spec("dftd3") is None:
        raise InputError("dispersion: D3 needs the dftd3 package. Run: pip install dftd3")
    return name
