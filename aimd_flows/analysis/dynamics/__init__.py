"""Diffusion and vibrations."""
