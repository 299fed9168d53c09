"""Liquid carbon: a disordered covalent network, melted briefly with a classical potential."""

from functools import partial

import numpy as np
from ase import Atoms, units

from aimd_flows.errors import InputError
from aimd_flows.structures.cells import filled_cell
from aimd_flows.structures.pairs import relax, spread_points
from aimd_flows.structures.tersoff import tersoff_carbon

HIGHEST_DENSITY_G_CM3 = 6.0

_SPACING_A = 1.5
_MELT_K = 6000.0
_MELT_STEPS = 250
_MELT_TIMESTEP = 1.0 * units.fs
_MELT_DAMPING_TIME = 40 * units.fs
_SETTLING_STEPS = 15


def carbon_liquid(atoms: int, density_g_cm3: float, cell: str, rng: np.random.Generator) -> Atoms:
    """Disordered carbon in a "cubic" or "fcc" cell. It still needs equilibrating with DFT."""
    if atoms < 2:
        raise InputError(f"structure.atoms: liquid carbon needs at least 2 atoms, not {atoms}.")
    liquid = filled_cell(["C"] * atoms, density_g_cm3, cell)
    if density_g_cm3 > HIGHEST_DENSITY_G_CM3:
        raise InputError(
            f"structure.density: {density_g_cm3:g} g/cm3 is too high to build liquid carbon at. "
            f"Start at {HIGHEST_DENSITY_G_CM3:g} g/cm3 or less and compress it with a ladder."
        )
    lattice = liquid.cell.array
    positions = spread_points(atoms, lattice, _SPACING_A, rng)
    positions = _melt(positions, lattice, liquid.get_masses()[0], rng)
    # The potential's errors add to the DFT energy. Taking the vibrations out makes room for them.
    liquid.positions = relax(partial(tersoff_carbon, cell=lattice), positions, _SETTLING_STEPS)
    liquid.wrap()
    return liquid


def _melt(
    positions: np.ndarray, lattice: np.ndarray, mass: float, rng: np.random.Generator
) -> np.ndarray:
    """Langevin dynamics, in which loose atoms find bonds and crowded ones shed them."""
    thermal_speed = np.sqrt(units.kB * _MELT_K / mass)
    memory = np.exp(-_MELT_TIMESTEP / _MELT_DAMPING_TIME)
    velocities = rng.normal(0, thermal_speed, positions.shape)
    for _ in range(_MELT_STEPS):
        velocities -= _MELT_TIMESTEP / mass * tersoff_carbon(positions, lattice)[1]
        kicks = rng.normal(0, thermal_speed * np.sqrt(1 - memory**2), positions.shape)
        velocities = memory * velocities + kicks
        positions = positions + _MELT_TIMESTEP * velocities
    return positions
