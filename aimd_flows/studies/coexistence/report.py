"""The study's values, table and methods text, from what its plan found."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from ase import Atoms, units

from aimd_flows.analysis.free_energy.reweighting import WALKERS
from aimd_flows.analysis.free_energy.two_phases import CRITICAL_KURTOSIS
from aimd_flows.analysis.molecular_fractions import molecular_fractions
from aimd_flows.engines.registry import engine_class
from aimd_flows.md.order_parameters import describe
from aimd_flows.spec.model import is_frozen
from aimd_flows.structures.cells import G_CM3_PER_AMU_A3
from aimd_flows.studies.coexistence import (
    checking,
    correcting,
    critical_shift,
    electronic,
    figures,
    runs,
)
from aimd_flows.studies.coexistence.critical import Critical
from aimd_flows.studies.coexistence.figures import GIBBS_DUHEM, UMBRELLA, Point
from aimd_flows.studies.coexistence.following import Followed
from aimd_flows.studies.coexistence.joining import (
    LEAST_OVERLAP,
    NEARLY_CRITICAL_KURTOSIS,
    ONE_PHASE,
    TWO_PHASES,
)
from aimd_flows.studies.coexistence.runs import LOG_VOLUME, Setup
from aimd_flows.studies.coexistence.sampling import MOST_SIGMAS, Family
from aimd_flows.studies.protocol import Study, Summary
from aimd_flows.views.figures.model import Figure
from aimd_flows.views.table import Table

WITHHELD = "withheld"
# Each measured quantity of a point, by name and unit.
_QUANTITIES = {
    "pressure": "_GPa",
    "densities": "_g_cm3",
    "latent_heat": "_eV_per_atom",
    "slope": "_GPa_per_K",
    "barrier": "_kT",
    "pressures_by_start": "_GPa",
}
_LOW_BARRIER_KT = 3.0


class Progress:
    """What pages show while the study runs."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._families: dict[float, Family] = {}
        self._figures: dict[float, Figure] = {}

    def show(self, family: Family) -> None:
        kelvin = family.setup.temperature_K
        self._families[kelvin] = family
        self._figures[kelvin] = figures.of_family(family, self._study.atoms)
        rising = sorted(self._figures)
        tables = _checks([self._families[x] for x in rising])
        self._study.show([self._figures[x] for x in rising], tables)


def summary(
    study: Study,
    setup: Setup,
    families: list[Family],
    lines: list[Followed],
    end: Critical | None,
    timestep: dict[str, Any],
    phases: list[dict[str, Any]] | None = None,
    correction: Summary | None = None,
    electrons: Summary | None = None,
) -> Summary:
    """The last three are for a frozen surrogate."""
    atoms, asked = study.atoms, study.keys.temperature_K
    sampled = [family for family in families if family.sampled]
    found = {x.setup.temperature_K: _sampled_point(x, setup, atoms) for x in families}
    for line in lines:
        found |= {x["temperature_K"]: x for x in _followed_points(line, setup, atoms)}
    if is_frozen(study.engine):
        found = {kelvin: correcting.corrected(x, correction) for kelvin, x in found.items()}
    if electrons:
        found = {kelvin: electronic.with_gaps(x, electrons) for kelvin, x in found.items()}
    points = [found[kelvin] for kelvin in asked]
    critical = _critical_point(end.fit) if end and end.fit else None
    if end and end.fit and critical and is_frozen(study.engine):
        critical = critical_shift.shifted(critical, end.fit, correction, atoms)
    helpers = {x.setup.temperature_K for x in families if x.for_critical_point}
    on_line = [x for key, x in found.items() if x["verdict"] == TWO_PHASES and key not in helpers]
    drawn = figures.of_line(on_line, critical, sorted(atoms.symbols.species()))
    drawn += figures.of_profiles([x for x in sampled if not x.fault], atoms)
    if end and end.fit:
        drawn.append(figures.of_critical_point(end.fit))
    warnings = [*checking.limits(study), *filter(None, [timestep["warning"]])]
    for family in families:
        if (kelvin := family.setup.temperature_K) in asked:
            texts = _warnings(family, found[kelvin], lines)
            warnings += [f"At {kelvin:g} K: {text}" for text in texts]
    warnings += [text for line in lines for text in line.warnings]
    warnings += _critical_warnings(end) if end else []
    warnings += correcting.warnings(points, correction)
    warnings += critical_shift.warnings(critical, correction)
    warnings += electronic.warnings(electrons)
    followed = any(line.points for line in lines)
    methods = _methods(study, setup, timestep["note"], followed, bool(critical))
    crystals = [x.found.get("crystals_seen", 0) for x in sampled if not x.fault]
    if count := sum(crystals) + sum(line.crystals_seen for line in lines):
        warnings.append(
            f"A fluid began to crystallise in {count} stretches of {runs.ITEM_STEPS} steps, which "
            "were run again. It is probably metastable, and so is its coexistence."
        )
    return Summary(
        {
            "points": points,
            "critical_point": critical,
            "atoms": len(atoms),
            "order_parameter": {"name": _name(setup), **setup.settings},
            "timestep_fs": setup.timestep_fs,
        },
        warnings,
        figures=[*drawn, *(figures.of_family(family, atoms) for family in sampled)],
        tables=[*(correcting.tables(points) if correction else ()), *_checks(sampled)],
        methods=" ".join(
            [*methods, *correcting.methods(correction), *critical_shift.methods(critical)]
        ),
        model=None if phases is None else {"phases": phases},
    )


def _name(setup: Setup) -> str:
    return "density" if setup.coordinate == LOG_VOLUME else setup.coordinate


def _point(
    setup: Setup, atoms: Atoms, verdict: str, method: str | None, values: dict[str, Any]
) -> Point:
    """`values` has each as [value, error]. Those that it lacks are None."""
    point: Point = {"temperature_K": setup.temperature_K, "verdict": verdict, "method": method}
    for name, unit in _QUANTITIES.items():
        point[name + unit], point[f"{name}_error{unit}"] = values.get(name + unit, (None, None))
    if setup.coordinate != LOG_VOLUME:
        pair = values.get("orders", (None, None))
        point["order_parameters"], point["order_parameters_error"] = pair
    for name in molecular_fractions(atoms):
        point[f"{name}s"], point[f"{name}s_error"] = values.get(name, (None, None))
    return point


def _sampled_point(family: Family, setup: Setup, atoms: Atoms) -> Point:
    values = family.found["values"] if family.verdict == TWO_PHASES else {}
    method = UMBRELLA if family.sampled else None
    here = setup._replace(temperature_K=family.setup.temperature_K)
    return _point(here, atoms, family.verdict or WITHHELD, method, values)


def _followed_points(line: Followed, setup: Setup, atoms: Atoms) -> Iterator[Point]:
    for point, orders, fractions in zip(line.points, line.orders, line.fractions, strict=True):
        densities = atoms.get_masses().sum() * G_CM3_PER_AMU_A3 / point.volumes_A3
        heat = np.array([point.enthalpy_change_eV, point.enthalpy_change_error_eV])
        volume_A3 = point.volumes_A3[0] - point.volumes_A3[1]
        slope = heat[0] / (point.temperature_K * volume_A3) / units.GPa
        share = np.hypot(heat[1] / heat[0], np.linalg.norm(point.volume_errors_A3) / volume_A3)
        values = {
            "pressure_GPa": (point.pressure_GPa, point.pressure_error_GPa),
            "densities_g_cm3": (densities, densities * point.volume_errors_A3 / point.volumes_A3),
            "latent_heat_eV_per_atom": heat / len(atoms),
            "slope_GPa_per_K": (slope, abs(slope) * share),
            "orders": orders.T,
        }
        here = setup._replace(temperature_K=point.temperature_K)
        yield _point(here, atoms, TWO_PHASES, GIBBS_DUHEM, values | fractions)


def _critical_point(fit: dict[str, Any]) -> Point:
    point = {}
    for name, unit in (("temperature", "K"), ("pressure", "GPa"), ("density", "g_cm3")):
        point[f"{name}_{unit}"], point[f"{name}_error_{unit}"] = fit[f"{name}_{unit}"]
    return point


def _warnings(family: Family, point: Point, lines: list[Followed]) -> Iterator[str]:
    if point["method"] == GIBBS_DUHEM:
        if family.sampled:
            yield "the windows failed their checks, so the line was followed to here instead."
    elif point["verdict"] == WITHHELD:
        hotter = [x for x in lines if x.anchor_K > family.setup.temperature_K]
        followed = min(hotter, key=lambda x: x.anchor_K).fault if hotter else None
        yield " ".join(
            filter(None, ["the answer is withheld.", family.fault, *family.warnings, followed])
        )
    elif point["verdict"] == ONE_PHASE:
        low, high = family.found["density_range_g_cm3"]
        frozen = " The cell crystallised beyond that." if family.found["frozen"] else ""
        yield f"there is one phase, at every density from {low:.3g} to {high:.3g} g/cm3.{frozen}"
        if family.value("kurtosis") < NEARLY_CRITICAL_KURTOSIS:
            yield "the fluid is nearly critical, so a larger cell may show two phases."
    else:
        yield from family.warnings
        if point["barrier_kT"] < _LOW_BARRIER_KT:
            yield (
                "the barrier is so low that the two fluids' distributions overlap. Their densities "
                "then depend on the size of the cell. More atoms would part them."
            )


def _critical_warnings(end: Critical) -> list[str]:
    if end.fault:
        return [f"The critical point is withheld. {end.fault}"]
    if end.fit is None:
        return [
            "No temperature showed two phases, so there is no critical point. Add a colder one."
        ]
    return []


def _checks(families: list[Family]) -> list[Table]:
    rows = [
        [
            family.setup.temperature_K,
            len(family.windows),
            sum(job.length for job in family.windows) * WALKERS * runs.ITEM_STEPS / 1e6,
            *(
                _rounded(family.found.get(x))
                for x in ("overlap", "hysteresis_sigmas", "drift_sigmas")
            ),
            tuple(family.found["values"]["kurtosis"]) if "values" in family.found else None,
        ]
        for family in families
        if family.found
    ]
    columns = ["Temperature (K)", "Windows", "Steps (millions)", "Least overlap"]
    caption = (
        f"The overlap must be {LEAST_OVERLAP:g} or more, and hysteresis and drift at most "
        f"{MOST_SIGMAS:g} standard errors. A kurtosis under {CRITICAL_KURTOSIS:.2f} means two "
        "phases."
    )
    columns += ["Hysteresis (errors)", "Drift (errors)", "Kurtosis"]
    return [Table("Checks of the windows", columns, rows, caption)] if rows else []


def _rounded(value: float | None) -> float | None:
    return None if value is None else float(f"{value:.2g}")


def _methods(
    study: Study, setup: Setup, timestep: str, followed: bool, critical: bool
) -> Iterator[str]:
    yield engine_class(study.engine["name"]).describe(study.engine, ())
    yield (
        f"A periodic cell of {len(study.atoms)} atoms was sampled at constant pressure and "
        "temperature, with the barostat of Martyna, Tobias and Klein and stochastic velocity "
        "rescaling, in harmonic umbrella windows along "
        f"{describe(setup.coordinate, setup.settings)}. {timestep} Each window had two walkers, "
        f"one from each fluid, and the first {runs.EQUILIBRATION:.0%} of each run was discarded. "
        "The windows were joined by MBAR (Shirts and Chodera, J. Chem. Phys. 129, 124105, 2008) "
        "and reweighted to the pressure at which the two phases have equal weight, with the "
        "measure dV/V. Errors are one standard error, from the scatter among the halves of the "
        "walkers' runs, and do not cover the size of the cell."
    )
    if followed:
        yield (
            "At lower temperatures the line was followed by Gibbs-Duhem integration (Kofke, J. "
            "Chem. Phys. 98, 4149, 1993), whose errors include those of its first point and of its "
            "steps."
        )
    if critical:
        yield (
            "The critical point is that of this cell, at which the distribution of the order "
            "parameter, mixed with the energy, matches that of the 3D Ising model (Wilding and "
            "Binder, Physica A 231, 439, 1996; Tsypin and Blöte, Phys. Rev. E 62, 73, 2000)."
        )
