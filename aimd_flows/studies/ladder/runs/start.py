"""The atoms that a rung starts from."""

import math
from collections.abc import Sequence

import numpy as np
from ase import Atoms

from aimd_flows import structures
from aimd_flows.errors import InputError, RunError
from aimd_flows.md.dynamics import draw_velocities
from aimd_flows.spec.campaign import MOST_ATOMS, CampaignSpec
from aimd_flows.spec.rungs import Rung
from aimd_flows.spec.units import tidy
from aimd_flows.structures.builders import LIQUIDS, require_formula_units
from aimd_flows.structures.start import placed_atoms

# Scaling a cell to more than this times its density makes atoms overlap.
MOST_COMPRESSION = 2.0
# Enough of a liquid to tell whether more of it can be built.
_TRIAL_ATOMS = 1000


def starting_atoms(spec: CampaignSpec, rung: Rung) -> Atoms:
    """Positions and velocities for a rung that has no parent. They follow from its seed."""
    structure, rng = spec.structure, np.random.default_rng(rung.seed)
    atoms = placed_atoms(structure, _starting_density(spec, rung), rng)
    # Replicas that all kept a file's velocities would be copies of one another.
    if structure.content and structure.content.momenta and rung.replica == 1:
        atoms.set_momenta(structure.content.momenta)
    else:
        draw_first_velocities(atoms, spec, rung, rng)
    return atoms


def require_buildable(spec: CampaignSpec, roots: Sequence[Rung]) -> None:
    """Raise what `starting_atoms` would for these rungs, without building a large cell for each."""
    if roots and spec.structure.atoms < 2:
        raise InputError(
            f"structure: dynamics needs 2 to {MOST_ATOMS} atoms, not 1. Add repeat: [4, 4, 4]."
        )
    starts = {(_starting_density(spec, rung), rung.exploring_atoms): rung for rung in roots}
    densest: dict[int, float] = {}
    for (density, _), rung in starts.items():
        own = rung.own_spec(spec)
        if own.structure.builder in LIQUIDS and own.structure.atoms <= _TRIAL_ATOMS:
            starting_atoms(own, rung)  # a small cell may fail by chance, at any density
        else:
            densest[own.structure.atoms] = max(density, densest.get(own.structure.atoms, 0.0))
    unit = spec.structure.formula_atoms
    trial = spec.structure.model_copy(update={"atoms": math.ceil(_TRIAL_ATOMS / unit) * unit})
    for count, density in densest.items():
        require_formula_units(spec.structure, count)
        placed_atoms(trial, density, np.random.default_rng(spec.seed))


def _starting_density(spec: CampaignSpec, rung: Rung) -> float:
    return rung.point.density_g_cm3 or spec.structure.density_g_cm3


def continuing_atoms(parent: Atoms, rung: Rung) -> Atoms:
    """The parent's last atoms, at the rung's density if it has one."""
    if (density := rung.point.density_g_cm3) is None:
        return parent
    reached = structures.density_g_cm3(parent)
    if tidy(density / reached) > MOST_COMPRESSION:
        raise RunError(
            f"Its {density:g} g/cm3 is over twice the {reached:.3g} g/cm3 that {rung.parent} "
            "ended at, so atoms would overlap when the cell is scaled. Use `extend` to add a "
            "ladder with rungs in between."
        )
    return structures.scaled_to_density(parent, density)


def draw_first_velocities(
    atoms: Atoms, spec: CampaignSpec, rung: Rung, rng: np.random.Generator
) -> None:
    """At the temperature of the rung's first step."""
    melt_K = spec.dynamics.melt_temperature_K if rung.melt_steps else None
    draw_velocities(atoms, melt_K or rung.point.temperature_K, rng)
