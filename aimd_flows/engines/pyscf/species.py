"""One element's basis and pseudopotential, read from PySCF's tables, as functions of G.

The pseudopotential's form is that of Hartwigsen, Goedecker and Hutter, PRB 58, 3641 (1998).
Everything in this folder below the calculator is in atomic units.
"""

from dataclasses import dataclass
from functools import cache
from math import factorial

import numpy as np
from numpy.polynomial import Polynomial
from pyscf import gto
from scipy.linalg import block_diag
from scipy.special import eval_genlaguerre, gamma

from aimd_flows.engines.pyscf.tables import basis_shells, named_potential
from aimd_flows.errors import InputError

# Fourier transforms of (r/r_loc)^(2i) exp(-r²/2r_loc²), as polynomials in (G r_loc)².
_LOCAL_POLYNOMIALS = np.array([[1, 0, 0, 0], [3, -1, 0, 0], [15, -10, 1, 0], [105, -105, 21, -1]])


@dataclass(frozen=True, eq=False)
class Shell:
    """The 2l+1 functions Σ_p c_p r^(l+2k) exp(-α_p r²) Y_lm.

    Their Fourier transforms are (-i)^l G^l Y_lm(Ĝ) radial(G²).
    """

    l: int
    exponents: np.ndarray
    coefficients: np.ndarray
    k: int = 0

    @property
    def size(self) -> int:
        return 2 * self.l + 1

    @property
    def _amplitudes(self) -> np.ndarray:
        alpha = self.exponents
        scale = (np.pi / alpha) ** 1.5 * factorial(self.k) / ((2 * alpha) ** self.l * alpha**self.k)
        return self.coefficients * scale

    def radial(self, g2: np.ndarray) -> np.ndarray:
        x = np.outer(0.25 / self.exponents, g2)
        polynomial = eval_genlaguerre(self.k, self.l + 0.5, x) if self.k else 1.0
        return self._amplitudes @ (polynomial * np.exp(-x))

    def radial_slope(self, g2: np.ndarray) -> np.ndarray:
        """d radial / d G², for basis shells (k = 0)."""
        rates = 0.25 / self.exponents
        return -(self._amplitudes * rates) @ np.exp(-np.outer(rates, g2))


def _normalised_shell(l: int, exponents: np.ndarray, weights: np.ndarray, k: int = 0) -> Shell:
    exponents, weights = exponents[weights != 0], weights[weights != 0]
    power = l + 2 * k + 1.5
    overlap = gamma(power) / (2 * np.add.outer(exponents, exponents) ** power)
    coefficients = weights / np.sqrt(np.diag(overlap))
    return Shell(l, exponents, coefficients / np.sqrt(coefficients @ overlap @ coefficients), k)


@dataclass(frozen=True, eq=False)
class Species:
    shells: tuple[Shell, ...]
    projectors: tuple[Shell, ...]
    projector_coupling: np.ndarray
    electrons_by_l: tuple[int, ...]
    local_radius: float
    local_polynomial: Polynomial

    @property
    def charge(self) -> int:
        return sum(self.electrons_by_l)

    @property
    def functions(self) -> int:
        return sum(shell.size for shell in self.shells)

    @property
    def largest_exponent(self) -> float:
        return max(shell.exponents.max() for shell in self.shells)

    def local_potential(self, g2: np.ndarray, coulomb: np.ndarray) -> np.ndarray:
        """v(G), given the kernel 4π/G² that is zero at G = 0, where the finite part remains."""
        x = g2 * self.local_radius**2
        potential = np.exp(-x / 2) * (self.local_polynomial(x) - self.charge * coulomb)
        potential[g2 == 0] += 2 * np.pi * self.charge * self.local_radius**2
        return potential

    def local_potential_slope(self, g2: np.ndarray, coulomb: np.ndarray) -> np.ndarray:
        """dv/dG², away from G = 0."""
        r2 = self.local_radius**2
        polynomial = self.local_polynomial.deriv() - self.local_polynomial / 2
        long_range = self.charge * coulomb * (r2 / 2 + coulomb / (4 * np.pi))
        return np.exp(-g2 * r2 / 2) * (r2 * polynomial(g2 * r2) + long_range)

    def atomic_occupations(self) -> np.ndarray:
        """Electrons in each basis function of a spherical atom, first contractions first."""
        left = dict(enumerate(self.electrons_by_l))
        occupations = []
        for shell in self.shells:
            electrons = min(left.get(shell.l, 0), 2 * shell.size)
            left[shell.l] = left.get(shell.l, 0) - electrons
            occupations += [electrons / shell.size] * shell.size
        return np.array(occupations)


@cache
def load_species(symbol: str, basis: str, pseudo: str) -> Species:
    electrons_by_l, local_radius, local_terms, channels = named_potential(symbol, pseudo)
    shells = []
    for l, *primitives in basis_shells(symbol, basis):
        exponents, *contractions = np.array(primitives, dtype=float).T
        shells += [_normalised_shell(l, exponents, weights) for weights in contractions]
    projectors = []
    couplings: list[np.ndarray] = [np.zeros((0, 0))]
    for l, (radius, coupling) in enumerate(channels):
        count = len(coupling)
        exponent = np.array([0.5 / radius**2])
        projectors += [_normalised_shell(l, exponent, np.ones(1), k) for k in range(count)]
        couplings.append(np.kron(np.reshape(coupling, (count, count)), np.eye(2 * l + 1)))
    polynomial = np.array(local_terms) @ _LOCAL_POLYNOMIALS[: len(local_terms)]
    species = Species(
        tuple(shells),
        tuple(projectors),
        block_diag(*couplings),
        tuple(electrons_by_l),
        local_radius,
        Polynomial((2 * np.pi) ** 1.5 * local_radius**3 * polynomial),
    )
    if not np.isclose(species.atomic_occupations().sum(), species.charge):
        raise InputError(
            f"basis: {basis} cannot hold the {species.charge} valence electrons that {pseudo} "
            f"gives {symbol}. Choose a larger basis."
        )
    return species


@cache
def atomic_kinetic_energy_Ha(symbol: str) -> float:
    """Of a free pseudo-atom's valence electrons, in a minimal basis."""
    basis = "gth-szv-molopt-sr"
    occupations = load_species(symbol, basis, "gth-pbe").atomic_occupations()
    atom = gto.M(atom=[(symbol, (0, 0, 0))], basis=basis_shells(symbol, basis), spin=None)
    return float(occupations @ atom.intor("int1e_kin").diagonal())
