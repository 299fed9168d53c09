"""Several lines joined into a phase diagram."""
