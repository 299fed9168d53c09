"""The plan for one temperature: survey, place windows, and run them until every check passes."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from ase import units

from aimd_flows.analysis.free_energy.reweighting import WALKERS, Umbrella
from aimd_flows.studies.coexistence import placing, runs
from aimd_flows.studies.coexistence.joining import ONE_PHASE, TWO_PHASES, Found, join_windows
from aimd_flows.studies.coexistence.placing import Isotherm, Placement
from aimd_flows.studies.coexistence.runs import LOG_VOLUME, Setup
from aimd_flows.studies.protocol import Job, Plan, Study

FIRST_ITEMS = 4
MOST_SIGMAS = 3.0  # of hysteresis or drift
_FEWEST_STAGES, _WIDTHS, _STEERED_STAGES = 25, 50, 50
_MOST_WINDOWS, _MOST_ADDITIONS, _MOST_PRESSURES = 200, 15, 4
_MOST_GROWTH = 2.0  # of the cost in one round, since the first errors are rough
_LEAST_GROWTH = 0.1
AIM = 1.25  # under the target's variance, so that one more round is usually the last
_REWEIGHTING_REACH = 1.5  # in standard deviations of a window's volume
#: What an answer usually costs, in first passes over the windows.
USUAL_PASSES = 4.0
_USUAL_S = 720.0
_PILOT_ITEMS = 2
_MENDING = 4.0  # how much more a failed check may cost than a missed target


def usual_seconds(first_pass_s: float, mending: bool) -> float:
    """What one temperature may spend if there is no `budget`."""
    return max(_USUAL_S, USUAL_PASSES * first_pass_s) * (_MENDING if mending else 1)


class Allowed(NamedTuple):
    """What one temperature may spend, and the error at which it stops."""

    share_s: float  # infinite with no `budget`
    shares: float  # in the whole budget
    wanted_GPa: Callable[[float, float], float]  # from the pressure, and the phases' ΔV/kT per GPa
    wanted_density_share: float  # of the denser fluid's, for the errors of both
    before_s: float = 0.0  # what the study had spent when it gave this share

    def limit_s(self, first_pass_s: float, mending: bool) -> float:
        return self.share_s if math.isfinite(self.share_s) else usual_seconds(first_pass_s, mending)

    def advice(self, needed_s: float) -> str:
        minutes = math.ceil((self.before_s + self.shares * needed_s) / 60)
        return f"Give the study a `budget` of {minutes} min or more with `extend`."


@dataclass
class Family:
    """All that is known at one temperature. The plan fills it in."""

    setup: Setup
    survey: Job
    surveyed: dict[str, Any]
    isotherm: Isotherm | None
    windows: list[Job] = field(default_factory=list)
    found: Found = field(default_factory=dict)  # by the last `join_windows`
    fault: str | None = None  # why its numbers are withheld
    warnings: list[str] = field(default_factory=list)
    sampled: bool = False  # not if its share of the budget was too small to begin
    for_critical_point: bool = False  # then it needs its error, and no verdict

    @property
    def verdict(self) -> str | None:
        return None if self.fault else self.found.get("verdict")

    def value(self, name: str) -> Any:
        return self.found["values"][name][0]

    def todict(self) -> dict[str, Any]:
        """How it counts in the key of a job that has it as an input."""
        return {name: getattr(self, name) for name in ("survey", "windows", "fault", "warnings")}


def survey_densities(low: float, high: float) -> list[float]:
    stages = max(_FEWEST_STAGES, math.ceil(math.log(high / low) / runs.LARGEST_RESCALING) + 1)
    return np.geomspace(low, high, stages).tolist()


def surveyed(study: Study, setup: Setup, low: float, high: float) -> Plan:
    """Returns a new `Family`, between these densities in g/cm3."""
    densities = survey_densities(low, high)
    job = study.job(
        f"{setup.name}-survey",
        runs.survey,
        length=WALKERS * len(densities),
        setup=Setup(setup.temperature_K, setup.timestep_fs),
        atoms=study.atoms,
        densities=densities,
    )
    found = yield job
    return Family(setup, job, found, placing.isotherm_of(found, setup))


def states_at(study: Study, family: Family, name: str, densities: list[float]) -> Plan:
    """Returns a state at each density in g/cm3, with a frame from the windows, for a part."""
    windows = [family.windows[k] for k in family.found["used"]]
    frames = yield study.job(name, runs.frames_near, windows=windows, densities=densities)
    here = {"temperature_K": family.setup.temperature_K, "timestep_fs": family.setup.timestep_fs}
    pairs = zip(densities, frames, strict=True)
    return [here | {"density_g_cm3": density, "frame": frame} for density, frame in pairs]


def sample(study: Study, family: Family, allowed: Allowed, show: Callable[[], None]) -> Plan:
    """Run a family's windows, and leave the outcome in it. `show` is called when that changes."""
    yield from _Sampler(study, family, allowed, show).plan()


class _Sampler:
    def __init__(
        self, study: Study, family: Family, allowed: Allowed, show: Callable[[], None]
    ) -> None:
        self._study, self._family, self._allowed, self._show = study, family, allowed, show
        self._setup, self._source, self._numbers = family.setup, family.survey, count(1)
        self._stiffest_eV: float | None = None
        self._keys = {family.survey.key}  # of the jobs that it has paid for
        steps = family.survey.length * (runs.STAGE_STEPS + runs.RESCALING_STEPS)
        self._item_s = study.spent[family.survey.key] / steps * WALKERS * runs.ITEM_STEPS

    @property
    def _spent_s(self) -> float:
        return sum(self._study.spent[key] for key in self._keys)

    def plan(self) -> Plan:
        family = self._family
        if family.isotherm is None:
            family.sampled, family.fault = True, _FROZE
            return
        placements = yield from self._first_placements(family.isotherm)
        if self._study.engine.get("pilot"):  # a surrogate must see each window, however briefly
            yield [replace(job, length=_PILOT_ITEMS) for job in self._add(placements)]
            family.sampled, family.fault, family.windows = True, "This was only a pilot.", []
            return
        needed_s = self._spent_s + len(placements) * FIRST_ITEMS * self._item_s
        if needed_s > self._allowed.share_s:
            advice = self._allowed.advice(USUAL_PASSES * needed_s)
            family.fault = f"The budget does not cover a first pass over the windows. {advice}"
            return
        family.sampled, family.fault = True, None
        waiting: list[Job] | None = self._add(placements)
        first_pass_s, additions, pressures = 0.0, 0, 1
        for number in count(1):
            if not waiting:
                return
            yield from self._run(waiting, number)
            first_pass_s = first_pass_s or self._spent_s
            self._show()
            found = family.found
            left_s = self._allowed.limit_s(first_pass_s, mending=True) - self._spent_s
            if found.get("cut_off") and self._is_settled():
                family.fault, waiting = _FROZE, None
            elif placements := self._at_another_pressure():
                pressures += 1
                waiting = self._more(placements, left_s, pressures <= _MOST_PRESSURES, anew=True)
            elif found["add"]:
                additions += 1
                placements = [Placement(Umbrella(*x), near) for x, near in found["add"]]
                waiting = self._more(placements, left_s, additions <= _MOST_ADDITIONS)
            elif "verdict" not in found:
                family.fault, waiting = _NO_BALANCE, None
            else:
                waiting = self._longer(first_pass_s)

    def _is_settled(self) -> bool:
        """Whether more time would leave the two fluids where they now seem to be."""
        found = self._family.found
        return "values" not in found or found["variances"][0].sum() * found["kT_per_GPa"] ** 2 < 1

    def _first_placements(self, isotherm: Isotherm) -> Plan:
        setup, pressure_GPa = self._setup, float(f"{isotherm.loop.pressure_GPa:.6g}")
        if setup.coordinate == LOG_VOLUME:
            return placing.along_isotherm(isotherm, setup, len(self._study.atoms))
        self._source = self._study.job(
            f"{setup.name}-steer",
            runs.steer,
            length=WALKERS * _STEERED_STAGES,
            seconds_per_item=self._item_s * runs.STAGE_STEPS / (WALKERS * runs.ITEM_STEPS),
            setup=setup,
            source=self._family.survey,
            pressure_GPa=pressure_GPa,
            log_volumes=isotherm.both_fluids,
            widths=_WIDTHS,
        )
        steered = yield self._source
        self._keys.add(self._source.key)
        self._stiffest_eV = steered["stiffest_eV"]
        steps = self._source.length * runs.STAGE_STEPS  # with the bias's own cost
        self._item_s = self._study.spent[self._source.key] / steps * WALKERS * runs.ITEM_STEPS
        return placing.evenly(steered, setup)

    def _add(self, placements: list[Placement]) -> list[Job]:
        jobs = [
            self._study.job(
                f"{self._setup.name}-window-{next(self._numbers)}",
                runs.run_window,
                length=FIRST_ITEMS,
                seconds_per_item=self._item_s,
                setup=self._setup,
                source=self._source,
                **placement._asdict(),
            )
            for placement in placements
        ]
        self._family.windows = [*self._family.windows, *jobs]
        return jobs

    def _run(self, waiting: list[Job], number: int) -> Plan:
        yield waiting
        join = self._study.job(
            f"{self._setup.name}-mbar-{number}",
            join_windows,
            setup=self._setup,
            jobs=self._family.windows,
            stiffest_eV=self._stiffest_eV,
        )
        self._family.found = yield join
        self._keys |= {job.key for job in (*waiting, join)}

    def _at_another_pressure(self) -> list[Placement]:
        """The same windows, if the answer is further from their pressure than they can tell."""
        family = self._family
        if self._setup.coordinate == LOG_VOLUME or "values" not in family.found:
            return []
        pressure_GPa = float(f"{family.value('pressure_GPa'):.6g}")
        inputs = [family.windows[k].inputs for k in family.found["used"]]
        work_eV = abs(pressure_GPa - inputs[0]["umbrella"].pressure_GPa) * units.GPa
        if work_eV * family.found["largest_volume_spread_A3"] <= (
            _REWEIGHTING_REACH * self._setup.kT_eV
        ):
            return []
        return [
            Placement(x["umbrella"]._replace(pressure_GPa=pressure_GPa), x["near"]) for x in inputs
        ]

    def _more(
        self, placements: list[Placement], left_s: float, hopeful: bool, anew: bool = False
    ) -> list[Job] | None:
        """More windows, or with `anew` others in their place. None if it must give up."""
        family = self._family
        trouble = _FAR_PRESSURE if anew else _SHORT if "verdict" in family.found else _GAP
        if not hopeful or len(family.windows) + len(placements) > _MOST_WINDOWS:
            family.fault = f"{trouble} More windows did not mend that. {_OTHER_ROUTE}"
        elif len(placements) * FIRST_ITEMS * self._item_s > left_s:
            family.fault = f"{trouble} {self._allowed.advice(USUAL_PASSES * self._spent_s)}"
        else:
            family.windows = [] if anew else family.windows
            return self._add(placements)
        return None

    def _longer(self, first_pass_s: float) -> list[Job] | None:
        """The windows to run for longer. None when it is done, for better or worse."""
        family, found = self._family, self._family.found
        troubles = list(_troubles(found))
        mending = bool(troubles)
        if found.get("cut_off"):
            troubles.append(_FROZE)
        if found["verdict"] is None and not family.for_critical_point:
            troubles.append(_CRITICAL)
        pressure_GPa, error_GPa = found["values"]["pressure_GPa"]
        wanted_GPa = max(self._allowed.wanted_GPa(pressure_GPa, found["kT_per_GPa"]), 1e-100)
        wanted_g_cm3 = self._allowed.wanted_density_share * family.value("densities_g_cm3")[1]
        variances = found["variances"] / np.square([[wanted_GPa], [wanted_g_cm3], [wanted_g_cm3]])
        if found["verdict"] != TWO_PHASES and not family.for_critical_point:
            variances *= 0  # there is nothing to refine
        excess = variances.sum(axis=1).max()
        if not troubles and excess <= 1:
            if found["verdict"] == ONE_PHASE and "soft_end_g_cm3" in found:
                family.fault = _softening(found)
            return None
        spent_s, jobs = self._spent_s, [family.windows[k] for k in found["used"]]
        left_s = self._allowed.limit_s(first_pass_s, mending) - spent_s
        seconds = [self._study.spent[job.key] for job in jobs]
        most_s = min(left_s, _MOST_GROWTH * spent_s)
        old = [job.length for job in jobs]
        if found["stuck"]:
            stuck = np.isin(found["used"], found["stuck"])
            growth = min(1.0, most_s / max(float(stuck @ seconds), 1e-9))
            lengths = (old + stuck * growth * old).astype(int).tolist()
        else:
            halved = 2 * found["variances"][0] / error_GPa**2
            aims = np.array([*(AIM * variances), *([halved] if troubles else [])])
            lengths = placing.lengthened(old, seconds, aims, most_s)
        pairs = zip(jobs, lengths, strict=True)
        longer = {job.key: replace(job, length=new) for job, new in pairs if new > job.length}
        if longer and left_s > _LEAST_GROWTH * spent_s:
            family.windows = [longer.get(job.key, job) for job in family.windows]
            return list(longer.values())
        if troubles == [_CRITICAL]:  # its samples are sound, and serve the critical point
            advice = self._allowed.advice(USUAL_PASSES * spent_s)
            family.warnings.append(f"{_CRITICAL} {advice}")
        elif troubles:
            advice = self._allowed.advice(USUAL_PASSES * spent_s)
            other = f" {_OTHER_ROUTE}" if found["verdict"] == TWO_PHASES else ""
            family.fault = f"{' '.join(troubles)} {advice}{other}"
        else:
            family.warnings.append(
                f"the time allowed is spent, with errors up to {math.sqrt(excess):.2g} times those "
                f"aimed at. {self._allowed.advice(AIM * excess * spent_s)}"
            )
        return None


def _softening(found: Found) -> str:
    low, high = found["density_range_g_cm3"]
    return (
        f"There is no second phase from {low:.3g} to {high:.3g} g/cm3, but the fluid is still "
        f"softening at {found['soft_end_g_cm3']:.3g}, so one may lie beyond that. Widen `density`."
    )


def _troubles(found: Found) -> Iterator[str]:
    """The failed checks that longer runs may mend."""
    if found["stuck"]:
        yield (
            f"In {len(found['stuck'])} windows most atoms have not moved by their own spacing, so "
            "the fluid is too slow for these runs, or is a glass."
        )
    if found["hysteresis_sigmas"] > MOST_SIGMAS:
        yield (
            "There is hysteresis: the walkers that came from the two fluids disagree by "
            f"{found['hysteresis_sigmas']:.1f} standard errors."
        )
    if found["drift_sigmas"] > MOST_SIGMAS:
        yield (
            "The runs drift: their first and second halves disagree by "
            f"{found['drift_sigmas']:.1f} standard errors."
        )


_CRITICAL = "Within its error the fluid is critical, so one phase cannot be told from two."
_FROZE = (
    "The cell crystallised at densities that the answer needs. Choose a higher temperature, or a "
    "`density` range that leaves the crystal out."
)
_NO_BALANCE = (
    "The volume does not change along this order parameter, so no pressure can balance two fluids. "
    "Choose another `order_parameter`."
)
_GAP = "Some neighbouring windows do not overlap."
_SHORT = "The windows do not reach across one of the fluids."
_FAR_PRESSURE = "The windows are at a pressure too far from the answer."
_OTHER_ROUTE = (
    "A temperature nearer the critical point, added to the list, lets the study follow the line "
    "from there. Another `order_parameter` or fewer atoms may also help."
)
