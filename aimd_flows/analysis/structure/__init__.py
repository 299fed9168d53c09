"""Pair correlations, coordination, angles, order and the phase."""
