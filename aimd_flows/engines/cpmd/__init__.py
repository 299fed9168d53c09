"""CPMD 4.3 as an engine: its inputs, running it, and reading what it wrote."""
