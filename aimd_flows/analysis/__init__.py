"""Trajectories to numbers: pure functions of arrays, with no engine, database or FireWorks."""
