"""Engines: what advances a state in time."""
