"""The gap and the density of states of a fluid on a frozen surrogate, from its reference."""
