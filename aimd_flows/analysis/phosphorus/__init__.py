"""What is particular to phosphorus: its P4 molecules and their fragments."""
