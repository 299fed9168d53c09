"""A methods paragraph, written from what is stored."""

from collections.abc import Iterable, Iterator, Sequence

from aimd_flows.engines.registry import engine_class
from aimd_flows.spec.campaign import CampaignSpec, LadderSpec
from aimd_flows.spec.rungs import PROLONG, Rung, plan_rungs
from aimd_flows.store.documents import Document
from aimd_flows.studies.ladder.pages.sources import Row, Sources

_STARTS = {
    "p4-liquid": "randomly oriented P₄ tetrahedra",
    "carbon-liquid": "a liquid melted with Tersoff's potential",
    "geo2-quartz": "the quartz-type crystal",
}
_SHAPES = {"cubic": "a cubic", "fcc": "an fcc"}
_UNITS = {"temperature_K": "K", "pressure_GPa": "GPa", "density_g_cm3": "g/cm³"}
_PROGRAMS = {
    "aimd-flows": "aimd-flows", "pyscf": "PySCF", "cpmd": "CPMD", "lammps": "LAMMPS", "ase": "ASE",
    "fireworks": "FireWorks",
}  # fmt: skip


def methods_paragraph(campaign: Document, rungs: Sequence[Document]) -> str:
    """`rungs` are the whole documents. Their own plans count over the campaign's latest."""
    latest = CampaignSpec.model_validate(campaign["spec"])
    plans = [Rung(**rung["plan"]) for rung in rungs] or plan_rungs(latest)
    spec = next(plan for plan in plans if not plan.exploring_atoms).own_spec(latest)
    ensembles = {ladder.ensemble for ladder in spec.measuring_ladders}
    sentences = [
        *_start(spec),
        engine_class(spec.engine["name"]).describe(spec.engine, ensembles),
        *_timing(spec, ensembles),
        *_exploration(spec),
        *(_ladder(ladder, plans, latest) for ladder in spec.measuring_ladders),
        *_revisions(spec, plans, latest),
        *_sampling(spec),
        *_software(rungs),
    ]
    return " ".join(sentences)


def analysis_sentences(rows: Sequence[Row]) -> str:
    """The settings of the analysis. Where rungs differ in one, the sentence says how."""
    sources, sentences = Sources(rows), []
    for subject, settings in (
        ("The structure", ("coordination", "p4_bond")),
        ("Densities of states", ("levels_model", "broadening", "frames")),
    ):
        if shared := sources.line(settings):
            sentences.append(f"{subject} had these settings: {shared.replace(' · ', '; ')}.")
        sentences += sources.warnings(settings)
    return " ".join(sentences)


def _start(spec: CampaignSpec) -> Iterator[str]:
    structure, dynamics = spec.structure, spec.dynamics
    source = _STARTS.get(structure.builder or "") or f"the structure in {structure.file}"
    roots = [ladder for ladder in spec.measuring_ladders if not ladder.after_ladder]
    firsts = (f"{(x.density_g_cm3 or [structure.density_g_cm3])[0]:.4g}" for x in roots)
    yield (
        f"We simulated {structure.atoms} atoms ({', '.join(structure.elements)}) in "
        f"{_SHAPES.get(structure.cell or '', 'a')} periodic cell, starting from {source} at "
        f"{_joined(dict.fromkeys(firsts))} g/cm³."
    )
    if len(roots) > 1:
        yield f"{len(roots)} ladders started so, each by itself."
    if plan := spec.prepare:
        model = engine_class(plan.engine["name"]).describe(plan.engine, {"nvt"})
        yield (
            f"It was first equilibrated for {_ps(plan.steps, plan.timestep_fs)} at "
            f"{_or_first(plan.temperature_K)} in a separate run. {model} The rest was as follows."
        )
    if dynamics.melt_steps:
        yield (
            f"The first {_ps(dynamics.melt_steps, dynamics.timestep_fs)} were a melt at fixed "
            f"volume and {_or_first(dynamics.melt_temperature_K)}."
        )


def _timing(spec: CampaignSpec, ensembles: set[str]) -> Iterator[str]:
    dynamics = spec.dynamics
    parts = [f"The timestep was {dynamics.timestep_fs:.4g} fs"]
    if dynamics.thermostat_time_fs:  # an imported run's are not known
        parts.append(f"the thermostat's time constant {dynamics.thermostat_time_fs:.4g} fs")
        if "npt" in ensembles:
            parts.append(f"the barostat's {dynamics.barostat_time_fs:.4g} fs")
    yield f"{_joined(parts)}."
    if "nve" in ensembles and dynamics.thermostat_time_fs:
        yield "In NVE the thermostat acted during the equilibration alone."


def _exploration(spec: CampaignSpec) -> Iterator[str]:
    if ladders := spec.exploring_ladders:
        points = [point for ladder in ladders for point in ladder.points()]
        sizes = map(str, sorted({ladder.exploring_atoms or 0 for ladder in ladders}))
        spans = [
            f"{_span(values)} {unit}"
            for key, unit in _UNITS.items()
            if (values := [x for point in points if (x := getattr(point, key)) is not None])
        ]
        yield (
            f"Labels were first gathered in {len(points)} exploring runs of {_joined(sizes)} "
            f"atoms, at {_joined(spans)}, which enter no result."
        )
        if any(ladder.rewind for ladder in ladders):
            yield (
                "Some were rewound whenever a molecule broke, and frames from before, on and after "
                "its barrier were labelled. From 20 such breaks on, the fit was constrained to "
                "DFT's mean differences in energy between those stages."
            )


def _ladder(ladder: LadderSpec, plans: Sequence[Rung], latest: CampaignSpec) -> str:
    own = [plan for plan in plans if plan.ladder == ladder.name]
    held, varied = [], ""
    for key, unit in _UNITS.items():
        if len(values := getattr(ladder, key)) == 1:
            held.append(f"{values[0]:g} {unit}")
        elif values and ladder.search:
            run = _span(getattr(plan.point, key) for plan in own)
            varied = f" and {run} {unit}, in {len(own)} run(s)"
        elif values and values in (sorted(values), sorted(values, reverse=True)):
            varied = f" from {values[0]:g} to {values[-1]:g} {unit} in {len(values)} state points"
        elif values:
            varied = f" and in turn {_joined(f'{value:g}' for value in values)} {unit}"
    usual = [(x, x.own_spec(latest).dynamics.timestep_fs / 1000) for x in own if x.role != PROLONG]
    origin = f", branching from “{ladder.after_ladder}”," if ladder.after_ladder else ""
    text = (
        f"The {ladder.ensemble.upper()} ladder “{ladder.name}”{origin} was set at "
        f"{_joined(held)}{varied}, with {_span(x.equilibration_steps * ps for x, ps in usual)} ps "
        f"of equilibration and {_span(x.production_steps * ps for x, ps in usual)} ps of "
        "production at each."
    )
    if not (search := ladder.search):
        return text
    unit = next(unit for key, unit in _UNITS.items() if len(getattr(ladder, key)) > 1)
    more = _ps(search.prolong_steps, latest.dynamics.timestep_fs)
    steps = [
        f"bisect any transition to {search.resolution:g} {unit}",
        f"run the last untransformed state for {more} more",
        *[f"make {search.replicas} repeat(s) with new velocities"] * bool(search.replicas),
        *["walk back from the new phase"] * search.hysteresis,
    ]
    return f"{text} An adaptive search was set to {_joined(steps)}."


def _revisions(spec: CampaignSpec, plans: Sequence[Rung], latest: CampaignSpec) -> Iterator[str]:
    """Where rungs, numbered as in the table, depart from what has been said."""
    departures: dict[str, list[str]] = {}
    for number, plan in enumerate(plans, 1):
        if changes := plan.own_spec(latest).settings.differences_from(spec.settings):
            departures.setdefault("; ".join(changes), []).append(str(number))
    for changed, numbers in departures.items():
        yield f"Rung(s) {_joined(numbers)} had other settings: {changed}."


def _sampling(spec: CampaignSpec) -> Iterator[str]:
    dynamics = spec.dynamics
    if sum(len(ladder.points()) for ladder in spec.measuring_ladders) > 1:
        yield "Each run along a ladder continued from the last configuration of its parent."
    if spec.replicas > 1:
        yield f"There were {spec.replicas} independent replicas of the whole."
    if dynamics.target_errors:
        most = _ps(dynamics.max_production_steps, dynamics.timestep_fs)
        names = _joined(dynamics.target_errors)
        yield f"Production was prolonged, up to {most}, to reach a set error in the {names}."
    yield (
        "Averages are over the production and never span a transition. Their uncertainties are "
        "one standard error, with autocorrelation allowed for by an autoregressive model of block "
        "means, and are statistical only."
    )


def _software(rungs: Sequence[Document]) -> Iterator[str]:
    used = {
        (name.lower(), version)
        for rung in rungs
        for entry in rung["provenance"]
        for name, version in entry["versions"].items()
    }
    named = [
        f"{_PROGRAMS[key]} {v}" for key in _PROGRAMS for name, v in sorted(used) if name == key
    ]
    if named:
        yield f"The software was {_joined(named)}."


def _span(values: Iterable[float]) -> str:
    ordered = sorted(values)
    return " to ".join(dict.fromkeys(f"{end:.5g}" for end in (ordered[0], ordered[-1])))


def _ps(steps: int, timestep_fs: float) -> str:
    return f"{steps * timestep_fs / 1000:.4g} ps"


def _or_first(kelvin: float | None) -> str:
    return f"{kelvin:g} K" if kelvin else "the first state point's temperature"


def _joined(parts: Iterable[str]) -> str:
    *most, last = parts
    return f"{', '.join(most)} and {last}" if most else last
