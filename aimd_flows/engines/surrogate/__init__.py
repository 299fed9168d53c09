"""The engine that steps with a machine-learned potential, which DFT trains and checks."""
