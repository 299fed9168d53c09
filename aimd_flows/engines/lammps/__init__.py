"""Classical dynamics inside LAMMPS."""
