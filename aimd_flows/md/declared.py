"""A run of molecular dynamics, declared as data. `md.running.run_md` runs it on any engine.

The potential energy is

    U(λ) = w(λ) U_engine + s(λ) Σ k |r - r₀|² / 2 + κ (q - q₀)² / 2,

where the weights w and s are linear in λ, and q is an order parameter.
"""

from typing import Literal, Self

from pydantic import ConfigDict, PositiveFloat, PositiveInt, model_validator

from aimd_flows.errors import InputError
from aimd_flows.md.order_parameters import ORDER_PARAMETERS
from aimd_flows.spec.blocks import suggestion
from aimd_flows.spec.campaign import CellMotion, Record, Thermostat
from aimd_flows.spec.rungs import Conditions

#: Besides the order parameters. The first five are those of the whole U(λ).
OBSERVABLES = (
    "temperature_K",
    "pressure_GPa",
    "potential_energy_eV",
    "kinetic_energy_eV",
    "conserved_energy_eV",  # it changes by the work that λ does
    "engine_energy_eV",  # without its weight
    "tether_energy_eV",  # likewise
    "entropy_term_eV",  # TS of electrons that follow the ions, or 0: E = engine's energy + TS
    "bias_energy_eV",
    "lambda",
    "dU_dlambda_eV",
)
_THERMOSTAT_STEPS, _BAROSTAT_STEPS = 100, 1000


class _Declared(Record):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class Tethers(_Declared):
    """A spring from every atom to its site, as in an Einstein crystal.

    The centre of mass is held still: Frenkel and Ladd, J. Chem. Phys. 81, 3188 (1984).

    Args:
        spring_eV_A2: The spring constant k of each element.
        weight: s at λ = 0 and at λ = 1.
    """

    spring_eV_A2: dict[str, PositiveFloat]
    weight: tuple[float, float] = (1.0, 1.0)


class Bias(_Declared):
    """A harmonic umbrella: Torrie and Valleau, J. Comput. Phys. 23, 187 (1977).

    Args:
        order_parameter: A name in `md.order_parameters.ORDER_PARAMETERS`.
        centre: q₀, in the order parameter's unit.
        stiffness: κ, in eV over the square of that unit.
    """

    order_parameter: str
    centre: float
    stiffness: PositiveFloat


class Schedule(_Declared):
    """λ against the step.

    Args:
        start: λ at step 0.
        end: λ from `steps` on. None keeps it at `start`.
        steps: How long the switch takes.
        shape: "smooth" starts and ends at rest, as the polynomial of Freitas, Asta and de Koning,
            Comput. Mater. Sci. 112, 333 (2016).
    """

    start: float = 0.0
    end: float | None = None
    steps: PositiveInt | None = None
    shape: Literal["linear", "smooth"] = "linear"

    @model_validator(mode="after")
    def _whole(self) -> Self:
        if (self.end is None) != (self.steps is None):
            raise InputError("schedule: give both `end` and `steps`, or neither.")
        return self

    def at(self, step: int) -> float:
        if self.end is None or self.steps is None:
            return self.start
        t = min(step / self.steps, 1.0)
        if self.shape == "smooth":
            t = t**5 * (70 * t**4 - 315 * t**3 + 540 * t**2 - 420 * t + 126)
        return self.start + (self.end - self.start) * t


class Stop(_Declared):
    """When a run ends.

    Args:
        steps: At this step at the latest.
        observable: Or at the first sample at which this one is under `below` or over `above`.
    """

    steps: PositiveInt
    observable: str | None = None
    below: float | None = None
    above: float | None = None

    @model_validator(mode="after")
    def _whole(self) -> Self:
        if (self.observable is None) != (self.below is None and self.above is None):
            raise InputError("stop: an observable goes with a bound, `below` or `above`.")
        return self

    def crossed(self, sample: dict[str, float]) -> Literal["below", "above"] | None:
        if self.observable is None:
            return None
        if self.below is not None and sample[self.observable] < self.below:
            return "below"
        if self.above is not None and sample[self.observable] > self.above:
            return "above"
        return None


class MDRun(_Declared):
    """All that defines a run, but for its engine and its starting state.

    Args:
        ensemble: "nve", "nvt" or "npt".
        timestep_fs: See `md.timestep.choose_timestep`.
        temperature_K: The thermostat's. In NVE, only that of any electrons that follow the ions.
        pressure_GPa: For NPT alone.
        thermostat: "csvr", "nose-hoover" or "langevin". Tethers need the last.
        cell: What NPT varies: "isotropic", "anisotropic" (three lengths) or "flexible".
        thermostat_time_fs: By default 100 timesteps.
        barostat_time_fs: By default 1000 timesteps.
        engine_weight: w at λ = 0 and at λ = 1.
        observables: Names in `OBSERVABLES`, or of order parameters.
        settings: For each order parameter that takes any, such as its cutoff.
        sample_interval_steps: They are sampled at its multiples, from 0, and at `stop.steps`.
    """

    ensemble: Literal["nve", "nvt", "npt"]
    timestep_fs: PositiveFloat
    temperature_K: PositiveFloat
    pressure_GPa: float | None = None
    thermostat: Thermostat = "csvr"
    cell: CellMotion = "isotropic"
    thermostat_time_fs: PositiveFloat | None = None
    barostat_time_fs: PositiveFloat | None = None
    engine_weight: tuple[float, float] = (1.0, 1.0)
    tethers: Tethers | None = None
    bias: Bias | None = None
    schedule: Schedule = Schedule()
    observables: tuple[str, ...] = ("temperature_K", "potential_energy_eV", "volume_A3")
    settings: dict[str, dict[str, int | float]] = {}
    sample_interval_steps: PositiveInt = 10
    stop: Stop

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.ensemble == "npt") != (self.pressure_GPa is not None):
            raise InputError("pressure_GPa: give one in npt, and in no other ensemble.")
        if self.tethers and self.ensemble == "npt":
            raise InputError("tethers: their sites need a fixed cell. Use nvt.")
        if self.tethers and self.ensemble == "nvt" and self.thermostat != "langevin":
            raise InputError(
                "thermostat: rescaling all velocities alike cannot bring tethered atoms to "
                "equilibrium. Use langevin."
            )
        for field in ("thermostat_time_fs", "barostat_time_fs"):
            if (time_fs := getattr(self, field)) and time_fs < 2 * self.timestep_fs:
                raise InputError(f"{field}: too fast to follow. Make it ten timesteps or more.")
        if self.bias:
            _require_known("bias.order_parameter", self.bias.order_parameter, [*ORDER_PARAMETERS])
        for name in self.sampled:
            _require_known("observables", name, [*OBSERVABLES, *ORDER_PARAMETERS])
        return self

    @property
    def sampled(self) -> list[str]:
        """The observables, with the one that stops the run."""
        stopping = [self.stop.observable] if self.stop.observable else []
        return list(dict.fromkeys([*self.observables, *stopping]))

    def conditions(self, seed: int) -> Conditions:
        return Conditions(
            ensemble=self.ensemble,
            temperature_K=self.temperature_K,
            pressure_GPa=self.pressure_GPa,
            timestep_fs=self.timestep_fs,
            thermostat_time_fs=self.thermostat_time_fs or _THERMOSTAT_STEPS * self.timestep_fs,
            barostat_time_fs=self.barostat_time_fs or _BAROSTAT_STEPS * self.timestep_fs,
            frame_interval_steps=1,
            levels_interval_steps=1,
            thermostat=self.thermostat,
            cell=self.cell,
            seed=seed,
        )


def _require_known(field: str, name: str, known: list[str]) -> None:
    if name not in known:
        raise InputError(f"{field}: {name!r} is not known. {suggestion(name, known)}")
