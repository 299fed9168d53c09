"""Trajectories to numbers: pure functions of arrays, with no engine, database or FireWorks."""

from aimd_flows.analysis.levels import DensityOfStates, density_of_states, homo_lumo_gap
from aimd_flows.analysis.statistics import Average, average

__all__ = ["Average", "DensityOfStates", "average", "density_of_states", "homo_lumo_gap"]
