"""Gaps and densities of states, from Kohn-Sham eigenvalues."""
