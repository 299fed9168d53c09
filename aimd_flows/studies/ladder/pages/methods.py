"""The ladders' methods, as for a paper, written from what is stored."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from ase.data import chemical_symbols

from aimd_flows.engines.registry import engine_class
from aimd_flows.spec.campaign import CampaignSpec, LadderSpec, StructureSpec
from aimd_flows.spec.rungs import PROLONG, Rung, plan_rungs
from aimd_flows.store.documents import Document
from aimd_flows.studies.ladder.pages.sources import Row, Sources, neighbour_rule

_STARTS = {
    "p4-liquid": "randomly oriented P₄ tetrahedra",
    "carbon-liquid": "a liquid melted with Tersoff's potential",
    "geo2-quartz": "the quartz-type crystal",
    "crystal": "the perfect crystal",
    "liquid": "a random packing of the atoms",
}
_CELLS = {"cubic": "a cubic cell", "fcc": "a primitive fcc cell"}
_UNITS = {"temperature_K": "K", "pressure_GPa": "GPa", "density_g_cm3": "g/cm³"}
_AVERAGES = (
    "Averages are over the production period of each run, and never span a transition within it. "
    "Uncertainties are one standard error of the mean, with serial correlation allowed for by an "
    "autoregressive model of block means. They are statistical only, and leave out the effects of "
    "the cell's size and of the model."
)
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
    engine = spec.engine
    if (potential := campaign.get("potential")) and potential != engine.get("digest"):
        engine = engine | {"digest": potential, "files": {}}
    model = engine_class(engine["name"]).describe(engine, ensembles, spec.dynamics)
    paragraphs = [
        [_system(spec.structure), model, *_timing(spec, ensembles), *_exploration(spec)],
        [
            *_start(spec),
            *(_ladder(ladder, plans, latest) for ladder in spec.measuring_ladders),
            *_revisions(spec, plans, latest),
            *_sampling(spec),
        ],
        [_AVERAGES, *_software(rungs)],
    ]
    return "\n\n".join(" ".join(sentences) for sentences in paragraphs)


def analysis_sentences(rows: Sequence[Row]) -> str:
    """The settings of the analysis. Where rungs differ in one, the sentence says how."""
    sources, sentences = Sources(rows), []
    if (rule := neighbour_rule(rows)) and not sources.warnings(["coordination"]):
        sentences.append(f"Coordination numbers are of neighbours {rule}.")
    if len(bonds := {row["p4_bond_A"] for row in rows} - {None}) == 1:
        sentences.append(f"P₄ molecules were identified from bonds shorter than {min(bonds):g} Å.")
    sentences += sources.warnings(["coordination", "p4_bond"])
    if frames := [row["level_frames"] for row in rows if row["level_frames"]]:
        noun = "configuration" if max(frames) == 1 else "configurations"
        text = f"Densities of states are from the Kohn-Sham eigenvalues of {_span(frames)} {noun}"
        text += " at each state point"
        if len(widths := {row["broadening_eV"] for row in rows} - {None}) == 1:
            text += f", with a Gaussian broadening of {min(widths):g} eV"
        sentences.append(f"{text}.")
        if own := sources.line(["levels_model"]):
            model = own.removeprefix("eigenvalues by ")
            sentences.append(f"Those were calculated with {model}.")
    return " ".join(sentences + sources.warnings(["levels_model", "broadening", "frames"]))


def _system(structure: StructureSpec) -> str:
    atoms = f"{structure.atoms} atoms of {_joined(structure.elements)}"
    if len(structure.elements) > 1 and (counts := _composition(structure)):
        each = _joined(f"{count} {symbol}" for symbol, count in counts.items())
        atoms = f"{structure.atoms} atoms ({each})"
    cell = _CELLS.get(structure.cell or "", "a cell")
    return f"We ran molecular dynamics of {atoms} in {cell} with periodic boundary conditions."


def _composition(structure: StructureSpec) -> dict[str, int]:
    if structure.content:
        return Counter(chemical_symbols[number] for number in structure.content.numbers)
    units = structure.atoms // structure.formula_atoms
    return {symbol: count * units for symbol, count in (structure.formula or {}).items()}


def _start(spec: CampaignSpec) -> Iterator[str]:
    structure, dynamics = spec.structure, spec.dynamics
    given = f"the structure in {structure.file}" if structure.file else "a given structure"
    roots = [ladder for ladder in spec.measuring_ladders if not ladder.after_ladder]
    densities = (f"{(x.density_g_cm3 or [structure.density_g_cm3])[0]:.4g}" for x in roots)
    first_K = f"{_joined(dict.fromkeys(f'{x.temperature_K[0]:g}' for x in roots))} K"
    subject = f"{len(roots)} independent series of runs" if len(roots) > 1 else "The simulation"
    yield (
        f"{subject} started from {_STARTS.get(structure.builder or '', given)} at "
        f"{_joined(dict.fromkeys(densities))} g/cm³."
    )
    if plan := spec.prepare:
        model = engine_class(plan.engine["name"]).describe(plan.engine, {"nvt"})
        kelvin = f"{plan.temperature_K:g} K" if plan.temperature_K else first_K
        yield (
            f"This was first equilibrated for {_ps(plan.steps, plan.timestep_fs)} at {kelvin} in "
            f"a separate run, which enters no result. ({model})"
        )
    if dynamics.melt_steps:
        kelvin = f"{dynamics.melt_temperature_K:g} K" if dynamics.melt_temperature_K else first_K
        yield (
            f"It was held at {kelvin} and constant volume for "
            f"{_ps(dynamics.melt_steps, dynamics.timestep_fs)}, to lose the memory of that start."
        )


def _timing(spec: CampaignSpec, ensembles: set[str]) -> Iterator[str]:
    dynamics = spec.dynamics
    parts = [f"The timestep was {dynamics.timestep_fs:.4g} fs"]
    if dynamics.thermostat_time_fs:  # an imported run's are not known
        parts.append(f"the time constant of the thermostat {dynamics.thermostat_time_fs:.4g} fs")
        if "npt" in ensembles:
            parts.append(f"that of the barostat {dynamics.barostat_time_fs:.4g} fs")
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
            f"The training set was first gathered in {_counted(len(points), 'run')} of "
            f"{_joined(sizes)} atoms, at {_joined(spans)}, which enter no result."
        )
        if any(ladder.rewind for ladder in ladders):
            yield (
                "In some, each dissociation of a molecule was undone, and configurations from "
                "before, on and after its barrier joined the training set. From 20 such events "
                "on, the fit was constrained to DFT's mean energy differences between those stages."
            )


def _ladder(ladder: LadderSpec, plans: Sequence[Rung], latest: CampaignSpec) -> str:
    own = [plan for plan in plans if plan.ladder == ladder.name]
    held, varied = [], ""
    for key, unit in _UNITS.items():
        if len(values := getattr(ladder, key)) == 1:
            held.append(f"{values[0]:g} {unit}")
        elif values and ladder.search:
            run = _span(getattr(plan.point, key) for plan in own)
            varied = f" and {run} {unit}, in {_counted(len(own), 'run')}"
        elif values and values in (sorted(values), sorted(values, reverse=True)):
            varied = f" and {len(values)} state points from {values[0]:g} to {values[-1]:g} {unit}"
        elif values:
            varied = f" and in turn {_joined(f'{value:g}' for value in values)} {unit}"
    usual = [(x, x.own_spec(latest).dynamics.timestep_fs / 1000) for x in own if x.role != PROLONG]
    origin = f", which branched from “{ladder.after_ladder}”," if ladder.after_ladder else ""
    equilibration = _span(x.equilibration_steps * ps for x, ps in usual)
    production = _span(x.production_steps * ps for x, ps in usual)
    text = (
        f"The series “{ladder.name}”{origin} sampled the {ladder.ensemble.upper()} ensemble at "
        f"{_joined(held)}{varied}, with {equilibration} ps of equilibration and {production} ps "
        f"of production{' each' if varied else ''}."
    )
    if not (search := ladder.search):
        return text
    unit = next(unit for key, unit in _UNITS.items() if len(getattr(ladder, key)) > 1)
    more = _ps(search.prolong_steps, latest.dynamics.timestep_fs)
    steps = [
        f"bracket any transition to {search.resolution:g} {unit} by bisection",
        f"run the last untransformed state for a further {more}",
    ]
    if search.replicas:
        steps.append(f"make {_counted(search.replicas, 'repeat')} with new velocities")
    if search.hysteresis:
        steps.append("measure the hysteresis by a reverse sweep from the new phase")
    return f"{text} Its state points were chosen adaptively, with the aim to {_joined(steps)}."


def _revisions(spec: CampaignSpec, plans: Sequence[Rung], latest: CampaignSpec) -> Iterator[str]:
    """Where rungs, numbered as in the table, depart from what has been said."""
    departures: dict[str, list[str]] = {}
    for number, plan in enumerate(plans, 1):
        if changes := plan.own_spec(latest).settings.differences_from(spec.settings):
            departures.setdefault("; ".join(changes), []).append(str(number))
    for changed, numbers in departures.items():
        runs = "Run" if len(numbers) == 1 else "Runs"
        yield f"{runs} {_joined(numbers)} of the table had other settings: {changed}."


def _sampling(spec: CampaignSpec) -> Iterator[str]:
    dynamics = spec.dynamics
    if sum(len(ladder.points()) for ladder in spec.measuring_ladders) > 1:
        yield (
            "Within a series, each run continued from the final configuration of the run "
            "that led to it."
        )
    if spec.replicas > 1:
        yield f"The whole was run as {spec.replicas} independent replicas."
    if dynamics.target_errors:
        most = _ps(dynamics.max_production_steps, dynamics.timestep_fs)
        names = _joined(dynamics.target_errors)
        yield f"Production was prolonged, up to {most}, to reach a set error in the {names}."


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


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def _joined(parts: Iterable[str]) -> str:
    *most, last = parts
    return f"{', '.join(most)} and {last}" if most else last
