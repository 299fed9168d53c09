"""The thermodynamic series that frames alone can give."""

import numpy as np
from ase import units

from aimd_flows.analysis.trajectory import Trajectory


def thermodynamic_series(trajectory: Trajectory) -> dict[str, np.ndarray]:
    """Named and defined as in a rung's own series."""
    series, volumes = {}, trajectory.volumes
    if trajectory.cells is not None:
        series["volume_A3"] = volumes
        series["density_g_cm3"] = trajectory.masses.sum() / units.mol * 1e24 / volumes
    if trajectory.energies_eV is not None:
        series["potential_energy_eV"] = trajectory.energies_eV
    if trajectory.velocities is not None:
        kinetic = np.concatenate([_kinetic_eV(batch) for _, batch in trajectory.batches()])
        kT = 2 * kinetic / (3 * trajectory.atoms - (trajectory.constraints or 3))
        series |= {"kinetic_energy_eV": kinetic, "temperature_K": kT / units.kB}
        if trajectory.virials_GPa is not None and trajectory.cells is not None:
            ideal_GPa = trajectory.atoms * kT / volumes / units.GPa
            series["pressure_GPa"] = trajectory.virials_GPa + ideal_GPa
    return series


def _kinetic_eV(batch: Trajectory) -> np.ndarray:
    """About the centre of mass, if that is free to move."""
    masses, velocities = batch.masses, np.asarray(batch.velocities)
    drift = masses @ velocities / masses.sum() * (not batch.constraints)
    return ((velocities - drift[:, None]) ** 2).sum(axis=2) @ masses / 2
