"""What is particular to phosphorus: its P4 molecules and their fragments."""

# The fractions of atoms in P4 above which a liquid is molecular, and below which it is a network.
MOLECULAR = 0.75
NETWORK = 0.25
