"""The settings in words, for a methods section."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

_NAMED = {
    "lcbop": "the LCBOP potential (Los and Fasolino, 2003)",
    "rebo": "the REBO potential (Brenner et al., 2002)",
    "airebo": "the AIREBO potential (Stuart, Tutein and Harrison, 2000)",
    "geo2": "Tsuchiya's pair potential (2000), cut off at 10 Å",
}
_CELLS = {
    "isotropic": "the volume isotropically",
    "anisotropic": "the three lengths of the cell",
    "flexible": "the cell's lengths and angles",
}


def sentences(settings: Mapping[str, Any], ensembles: Collection[str]) -> Iterator[str]:
    own = f"pair style {settings['pair_style']} ({'; '.join(settings['pair_coeff'])})"
    potential = _NAMED.get(settings["potential"], own)
    if settings["kspace_style"]:
        potential += f", with kspace style {settings['kspace_style']}"
    if settings["tail"]:
        potential += ", with the tail correction"
    yield f"Forces were classical, from {potential}, in LAMMPS."
    barostat = ""
    if "npt" in ensembles:
        barostat = f", and in NPT its barostat varied {_CELLS[settings['cell']]}"
    yield f"The thermostat was its Nosé-Hoover chain{barostat}."
