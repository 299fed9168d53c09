"""The thermostat and the barostat in words, for a methods section."""

from collections.abc import Collection

from aimd_flows.spec.campaign import DynamicsSpec

THERMOSTATS = {
    "nose-hoover": "a Nosé-Hoover chain",
    "csvr": "stochastic velocity rescaling (Bussi, Donadio and Parrinello, 2007)",
    "langevin": "a Langevin thermostat",
}
CELLS = {
    "isotropic": "the volume isotropically",
    "anisotropic": "the three lengths of the cell",
    "flexible": "the cell's lengths and angles",
}


def integrator_sentence(ensembles: Collection[str], dynamics: DynamicsSpec | None = None) -> str:
    """For dynamics that this package integrates. Without `dynamics`, the defaults are described."""
    thermostat = dynamics.thermostat if dynamics else "nose-hoover"
    cell = dynamics.cell if dynamics else "isotropic"
    text = f"The temperature was held by {THERMOSTATS[thermostat]}"
    if thermostat == "nose-hoover":
        text += " of length 4"
    if "npt" in ensembles:
        text += f", and in NPT a Martyna-Tobias-Klein barostat varied {CELLS[cell]}"
    return f"{text}."


def thermostat_warnings(dynamics: DynamicsSpec, ensemble: str) -> list[str]:
    """What the thermostat does to the results of a production in this ensemble."""
    if dynamics.thermostat != "langevin" or ensemble == "nve":
        return []
    return [
        f"Langevin friction ({dynamics.thermostat_time_fs:g} fs) slows diffusion and broadens "
        "vibrations. To measure those, set dynamics.thermostat to csvr."
    ]
