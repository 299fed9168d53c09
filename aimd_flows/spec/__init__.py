"""The campaign file: its units, its keys, and the rungs that it describes."""
