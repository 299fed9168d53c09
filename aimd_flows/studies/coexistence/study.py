"""`coexistence`: its keys, its checks, and the plan that ties its temperatures together."""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import product
from typing import Annotated, Any

from pydantic import Field, PlainValidator, field_validator

from aimd_flows.errors import InputError
from aimd_flows.md.order_parameters import OrderParameterBlock
from aimd_flows.spec import units
from aimd_flows.spec.blocks import Block, Time, positive, suggestion
from aimd_flows.spec.campaign_file import quantities
from aimd_flows.spec.model import is_frozen
from aimd_flows.studies.coexistence import (
    checking,
    correcting,
    critical,
    critical_shift,
    electronic,
    following,
    report,
    runs,
    sampling,
)
from aimd_flows.studies.coexistence.correcting import CorrectionKey
from aimd_flows.studies.coexistence.electronic import ElectronsKey
from aimd_flows.studies.coexistence.following import Followed
from aimd_flows.studies.coexistence.joining import TWO_PHASES
from aimd_flows.studies.coexistence.runs import Setup
from aimd_flows.studies.coexistence.sampling import Allowed, Family
from aimd_flows.studies.correction.study import Correction
from aimd_flows.studies.electrons.study import Electrons
from aimd_flows.studies.protocol import Plan, Setting, Study, Summary
from aimd_flows.studies.running_job import RunningJob

_MOST_TEMPERATURES = 20
_WIDEST_RANGE = 1e5
#: Errors in the two phases' difference in Gibbs energy, when there is no `target_error`.
_USUAL_ERROR_KT_PER_ATOM, _CRITICAL_ERROR_KT = 0.005, 0.3
_USUAL_DENSITY_ERROR = 0.004  # of the denser fluid's
_ANCHOR_SHARE = 0.7  # of the target, for a point from which the line is to be followed
_HIGHEST_BARRIER_KT = 40.0  # of a survey, which windows are asked to cross if there is a choice
# A fluid that is run by itself must stay itself. One that would not gets a colder known point.
_LOWEST_ANCHOR_KT, _AIMED_ANCHOR_KT = 8.0, 12.0
_NEARLY = 1.02  # of a temperature that was asked for, which then serves as well
_SHARE_OF_A_TRY = 0.6  # of what is left, for each temperature of an open-ended search


def _density_range(given: object) -> list[float]:
    ends = ("from", "to")
    if isinstance(given, dict):
        for key in given.keys() - set(ends):
            hint = (
                "The study places its own windows." if key == "step" else suggestion(str(key), ends)
            )
            raise InputError(f"unknown key {key!r}. {hint}")
        given = [given[key] for key in ends if given.get(key) is not None]
    if not (isinstance(given, list) and len(given) == 2):
        raise InputError(
            "give a range that spans both fluids, as in {from: 1.1 g/cm3, to: 2.6 g/cm3}."
        )
    low, high = sorted(positive(units.DENSITY, end) for end in given)
    if not 1.02 * low < high < _WIDEST_RANGE * low:
        raise InputError(
            f"{low:g} to {high:g} g/cm3 is too {'narrow' if high < 2 * low else 'wide'}. Give "
            "densities a little beyond those of the two fluids."
        )
    return [low, high]


class Coexistence(Study):
    """Umbrella sampling where the barrier can be crossed, and Gibbs-Duhem integration below."""

    kind = "coexistence"
    error_dimension = units.PRESSURE
    default_budget_s = math.inf  # `sampling.Allowed` then scales it to the engine

    class Keys(Block):
        temperature_K: Annotated[list[float], quantities(units.TEMPERATURE)] = Field(
            alias="temperature"
        )
        density_g_cm3: Annotated[list[float], PlainValidator(_density_range)] = Field(
            alias="density"
        )
        order_parameter: OrderParameterBlock = OrderParameterBlock.read("density")
        critical_point: bool | None = None
        timestep_fs: Time | None = Field(None, alias="timestep")
        correction: CorrectionKey = Field(None, exclude_if=lambda given: given is None)
        electrons: ElectronsKey = Field(None, exclude_if=lambda given: given is None)

        @field_validator("temperature_K")
        @classmethod
        def _distinct(cls, temperatures: list[float]) -> list[float]:
            if (
                not len({f"{x:.8g}" for x in temperatures})
                == len(temperatures)
                <= _MOST_TEMPERATURES
            ):
                raise InputError(f"give 1 to {_MOST_TEMPERATURES} temperatures, each once.")
            return temperatures

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        # These count in the keys of their parts' jobs alone, so that other results stay whole.
        self._correction = vars(self.keys).pop("correction")
        self._electrons = vars(self.keys).pop("electrons")

    @property
    def _corrects(self) -> bool:
        return is_frozen(self.engine) and self._correction is not False

    @property
    def _gives_gaps(self) -> bool:
        return electronic.has_eigenvalues(self.engine) and self._electrons is not False

    @property
    def seeks_critical_point(self) -> bool:
        if self.keys.critical_point is None:
            return len(self.keys.temperature_K) > 1
        return self.keys.critical_point

    @staticmethod
    def starting_density(keys: dict[str, Any]) -> float:
        return keys["density_g_cm3"][0]  # molecules may not fit at the other end

    def check(self) -> list[str]:
        if self._correction and not is_frozen(self.engine):
            raise InputError("correction: only a frozen surrogate is corrected. Remove this key.")
        if self._electrons and not self._gives_gaps:
            raise InputError(
                "electrons: they come from the reference of a frozen surrogate, which must give "
                "eigenvalues. Remove this key."
            )
        warnings = checking.check(self, self._first_pass_s)
        if is_frozen(self.engine) and not self._corrects:
            warnings.append(correcting.UNCORRECTED)
        return [*warnings, *(text for x in self._likely_parts() for text in x.cost_warnings())]

    def estimate(self) -> float:
        families = len(self.keys.temperature_K) + self.seeks_critical_point
        sampling_s = min(self.budget_s, sampling.USUAL_PASSES * self._first_pass_s * families)
        return sampling_s + sum(part.estimate() or 0 for part in self._likely_parts())

    def _likely_parts(self) -> Iterator[Correction | Electrons]:
        """For estimates, with the fluids at the ends of the range."""
        if self._corrects:
            states = product(self.keys.temperature_K, self.keys.density_g_cm3)
            phases = [{"temperature_K": kelvin, "density_g_cm3": x} for kelvin, x in states]
            phases += phases[:3] if self.seeks_critical_point else []
            yield correcting.part(self, self._correction, phases)
        if self._gives_gaps:
            yield electronic.part(self, self._electrons, electronic.likely_states(self), None)

    @cached_property
    def _first_pass_s(self) -> float:
        return checking.first_pass_seconds(self)

    def plan(self) -> Plan:
        self._families: dict[float, Family] = {}
        self._lines: dict[float, Followed] = {}
        self._view = report.Progress(self)
        temperatures = sorted(self.keys.temperature_K, reverse=True)
        timestep = yield from self._timestep(temperatures[0])
        self._setup = Setup(temperatures[0], timestep["timestep_fs"])
        yield [self._survey(kelvin, self.keys.density_g_cm3) for kelvin in temperatures]
        if (given := self._order_parameter)["name"] != "density":
            coldest = self._families[temperatures[-1]].survey  # where the fluids differ most
            settings = yield self.job("settings", runs.find_settings, source=coldest, given=given)
            self._setup = self._setup._replace(coordinate=given["name"], settings=settings)

        families = [self._families[kelvin] for kelvin in temperatures]
        chosen = [family for family in families if _can_be_crossed(family)]
        share = 1 / (len(temperatures) + self.seeks_critical_point)
        allowed = self._allowed(share, 1.0 if len(chosen) == len(families) else _ANCHOR_SHARE)
        yield [self._sample(family, allowed) for family in chosen]
        for family in families:  # a barrier must be crossed somewhere, however high
            if not (family.sampled or self._anchor_for(family)):
                tightening = 1.0 if family is families[-1] else _ANCHOR_SHARE
                yield self._sample(family, self._allowed(max(share, _SHARE_OF_A_TRY), tightening))

        known = list(self._families.values())
        plans = [self._follow(anchor, rest) for anchor, rest in self._to_follow(families)]
        if self.seeks_critical_point:
            plans.append(critical.search(self, known, self._near_critical))
        found = yield plans
        end = found[-1] if self.seeks_critical_point else None
        by_reference = yield from self._ask_reference(end)
        return {
            "setup": self._setup,
            "families": sorted(self._families.values(), key=lambda x: x.setup.temperature_K),
            "lines": list(self._lines.values()),
            "end": end,
            "timestep": timestep,
            **by_reference,
        }

    def _ask_reference(self, end: critical.Critical | None) -> Plan:
        """It comes last, so that its cost is no part of any share of the sampling's budget."""
        if not is_frozen(self.engine) or self.engine.get("pilot"):
            return {}
        families, lines = list(self._families.values()), list(self._lines.values())
        phases = yield from correcting.phases_of(self, self._setup, families, lines)
        parts: dict[str, Study] = {}
        if not self._corrects:
            self.warnings.append(correcting.UNCORRECTED)
        else:
            states = phases + (yield from critical_shift.phases_of(self, end))
            if states:
                parts["correction"] = correcting.part(self, self._correction, states)
        if self._gives_gaps:
            states = yield from electronic.states_of(self, phases, families)
            if states:
                parts["electrons"] = electronic.part(self, self._electrons, states, self._setup)
        summaries = yield list(parts.values())
        return {"phases": phases} | dict(zip(parts, summaries, strict=True))

    def summarise(self, job: RunningJob, **found: Any) -> Summary:
        return report.summary(self, **found)

    @property
    def _order_parameter(self) -> dict[str, Any]:
        """A part is given no dump of a default."""
        given = self.keys.order_parameter
        return given if isinstance(given, dict) else given.model_dump(mode="json")

    def _timestep(self, temperature_K: float) -> Plan:
        if given_fs := self.keys.timestep_fs:
            note = f"The timestep was {given_fs:g} fs."
            return {"timestep_fs": given_fs, "note": note, "warning": None}
        job = self.job(
            "timestep",
            runs.find_timestep,
            atoms=self.atoms,
            temperature_K=temperature_K,
            density=self.keys.density_g_cm3[1],
        )
        return (yield job)

    def _survey(self, temperature_K: float, densities: list[float]) -> Plan:
        setup = self._setup._replace(temperature_K=temperature_K)
        family = yield from sampling.surveyed(self, setup, *densities)
        self._families[temperature_K] = family
        self._view.show(family)
        return family

    def _sample(self, family: Family, allowed: Allowed) -> Plan:
        family.setup = self._setup._replace(temperature_K=family.setup.temperature_K)
        yield from sampling.sample(self, family, allowed, lambda: self._view.show(family))

    def _near_critical(self, temperature_K: float, densities: list[float]) -> Plan:
        family = yield from self._survey(temperature_K, densities)
        family.for_critical_point = True
        allowed = self._allowed(_SHARE_OF_A_TRY)._replace(
            wanted_GPa=lambda _, kT_per_GPa: _CRITICAL_ERROR_KT / kT_per_GPa,
            wanted_density_share=math.inf,
        )
        yield from self._sample(family, allowed)
        return family

    def _anchor_for(self, family: Family) -> Family | None:
        """The nearest hotter temperature at which the windows found two phases."""
        kelvin = family.setup.temperature_K
        sound = [
            other
            for other in self._families.values()
            if other.verdict == TWO_PHASES and other.setup.temperature_K > kelvin
        ]
        return min(sound, key=lambda other: other.setup.temperature_K, default=None)

    def _to_follow(self, families: list[Family]) -> list[tuple[Family, list[Family]]]:
        """Each known point, with the colder temperatures that have no answer yet."""
        groups: dict[float, tuple[Family, list[Family]]] = {}
        for family in families:
            if family.verdict is None and (anchor := self._anchor_for(family)):
                groups.setdefault(anchor.setup.temperature_K, (anchor, []))[1].append(family)
        return list(groups.values())

    def _follow(self, anchor: Family, rest: list[Family]) -> Plan:
        while rest and anchor.value("barrier_kT") < _LOWEST_ANCHOR_KT:
            colder_K = critical.temperature_of_barrier(anchor, _AIMED_ANCHOR_KT)
            if asked := colder_K <= _NEARLY * rest[0].setup.temperature_K:
                colder, rest = rest[0], rest[1:]  # its barrier is too low to follow the line to it
            else:
                colder_K = critical.unlike(colder_K, self.keys.temperature_K)
                colder = yield from self._survey(colder_K, self.keys.density_g_cm3)
            if not colder.sampled:
                yield from self._sample(colder, self._allowed(_SHARE_OF_A_TRY, _ANCHOR_SHARE))
            if colder.verdict == TWO_PHASES:
                anchor = colder
            elif not asked:
                fault = f"The line could not be followed from {colder_K:g} K. {colder.fault or ''}"
                self._lines[colder_K] = Followed(colder_K, fault=fault.strip())
                return
        if not rest:
            return
        setup, found = anchor.setup, anchor.found
        frames = yield following.frames_job(self, anchor)
        self._lines[setup.temperature_K] = yield from following.follow(
            self,
            setup,
            frames,
            found["values"],
            [family.setup.temperature_K for family in rest],
            self._allowed(1.0),
        )

    def _allowed(self, share: float, tightening: float = 1.0) -> Allowed:
        """A share of what this branch of the plan has left, and a factor on its target."""

        def wanted_GPa(pressure_GPa: float, kT_per_GPa: float) -> float:
            if self.target_error:
                return tightening * self.target_error.of(pressure_GPa)
            return tightening * _USUAL_ERROR_KT_PER_ATOM * len(self.atoms) / kT_per_GPa

        density_share = math.inf if self.target_error else _USUAL_DENSITY_ERROR
        if math.isinf(self.allowance.limit_s):
            shares = len(self.keys.temperature_K) + self.seeks_critical_point
            return Allowed(math.inf, shares, wanted_GPa, density_share)
        share_s = share * max(self.allowance.limit_s - self.spent_s, 0.0)
        shares_in_all = 1 / (share * self.allowance.share)
        return Allowed(share_s, shares_in_all, wanted_GPa, density_share, self.spent_s)


def _can_be_crossed(family: Family) -> bool:
    return family.isotherm is None or family.isotherm.loop.barrier_kT <= _HIGHEST_BARRIER_KT
