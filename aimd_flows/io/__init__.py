"""Other programs' files. `analyze`, `export`, `fit` and `structure.file` all read through here."""

from aimd_flows.io.files import Piece, Structure, open_file, read_frames, read_structure
from aimd_flows.io.reading import Frame, Hints, Notes

__all__ = [
    "Frame",
    "Hints",
    "Notes",
    "Piece",
    "Structure",
    "open_file",
    "read_frames",
    "read_structure",
]
