"""Starting configurations: built, read from a file, checked and scaled."""

from aimd_flows.structures.carbon import carbon_liquid
from aimd_flows.structures.cells import density_g_cm3, scaled_to_density
from aimd_flows.structures.checks import check_structure
from aimd_flows.structures.files import load_structure, read_structure
from aimd_flows.structures.phosphorus import p4_liquid

__all__ = [
    "carbon_liquid",
    "check_structure",
    "density_g_cm3",
    "load_structure",
    "p4_liquid",
    "read_structure",
    "scaled_to_density",
]
