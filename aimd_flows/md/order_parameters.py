"""Order parameters by name, with the derivatives that a bias on them needs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from ase import Atoms

from aimd_flows.md.forces import volume_A3
from aimd_flows.structures.cells import G_CM3_PER_AMU_A3

_DILATION = np.array([1.0, 1, 1, 0, 0, 0])


class OrderParameter(NamedTuple):
    value: float
    gradient: np.ndarray  # [atoms, 3], per Å
    strain_derivative: np.ndarray  # in Voigt order, as the stress is of the energy


def volume(atoms: Atoms) -> OrderParameter:
    value = volume_A3(atoms.cell.array)
    return OrderParameter(value, np.zeros((len(atoms), 3)), value * _DILATION)


def density(atoms: Atoms) -> OrderParameter:
    value = float(atoms.get_masses().sum()) / volume_A3(atoms.cell.array) * G_CM3_PER_AMU_A3
    return OrderParameter(value, np.zeros((len(atoms), 3)), -value * _DILATION)


#: Any entry can be biased, observed and stopped on, on every engine. It is given unwrapped
#: positions, and must not change when all atoms shift alike.
ORDER_PARAMETERS: dict[str, Callable[[Atoms], OrderParameter]] = {
    "volume_A3": volume,
    "density_g_cm3": density,
}
