"""From a frozen surrogate's free energies to those of its reference."""
