"""Ladders: dynamics at one state point after another, and where the phase changes along them."""
