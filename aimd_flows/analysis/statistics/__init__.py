"""Means of correlated series, with errors, and whether they have converged."""
