"""Pure DFT campaigns that carry on from a surrogate's rungs."""

import io
from collections.abc import Sequence
from dataclasses import replace

from ase.io.extxyz import write_extxyz

from aimd_flows.campaigns.plan import Plan, TypedCampaign, make_plan, resolve_source
from aimd_flows.campaigns.python_values import as_tree
from aimd_flows.campaigns.session import Session
from aimd_flows.errors import InputError
from aimd_flows.execution import machine
from aimd_flows.execution.supervisor import Allocation
from aimd_flows.mlip.settings import smears
from aimd_flows.mlip.training_set import FOLDER, learning_spec
from aimd_flows.spec.campaign import CampaignSpec
from aimd_flows.spec.model import is_own_dft
from aimd_flows.spec.rungs import Rung
from aimd_flows.store.documents import Store, rung_id
from aimd_flows.store.home import read_campaign, replacing
from aimd_flows.store.rung_folder import RungFolder
from aimd_flows.studies.ladder.lines.tree import START_OF
from aimd_flows.studies.ladder.results.transitions import campaign_verdicts

_LONGEST_NAME = 100


def confirm(
    session: Session,
    name: str,
    keys: Sequence[str],
    overrides: Sequence[str],
    workers: int,
    memory: str | None,
    submit_only: bool,
) -> list[str]:
    """Gives the names of the new campaigns."""
    plans = confirming_plans(session.store, name, keys, overrides, memory)
    workers = min(workers, len(plans), machine.cores())
    share = machine.share(workers, memory)
    for plan in plans:
        for estimate in plan.estimates.values():
            machine.require_memory(estimate, share, plan.spec.structure.atoms, workers)
    specs = [session.submit(plan).spec for plan in plans]
    if not submit_only:
        session.work([spec.id for spec in specs], Allocation(workers, share))
    return [spec.name for spec in specs]


def confirming_plans(
    store: Store,
    name: str,
    keys: Sequence[str],
    overrides: Sequence[str],
    memory: str | None,
) -> list[Plan]:
    """One for each of these rungs, or else for each end of each bracket."""
    spec = learning_spec(store, name)
    store.require_own(spec.id)
    sides = [] if keys else campaign_verdicts(store, name)
    ends = [x[side]["from"] for x in sides for side in ("before", "after") if x[side]]
    keys = keys or [_ending_in(store, spec, state) for state in ends]
    if not keys:
        raise InputError(f"NAME: {name} has bracketed nothing. Choose rungs with --rung.")
    plans = []
    for key in dict.fromkeys(keys):
        source = _continuing(store, spec, key).with_overrides(overrides)
        plans.append(replace(make_plan(resolve_source(source), memory=memory), source=source))
    if len({plan.spec.id for plan in plans}) < len(plans):
        raise InputError(
            "--set: each rung gets a campaign of its own. Give one --rung with a name."
        )
    return plans


def _ending_in(store: Store, spec: CampaignSpec, state: str) -> str:
    """The rung that ends in this state. One that changed ends in the new phase."""
    if not state.startswith(START_OF):
        return state
    key = state.removeprefix(START_OF)
    if not (parent := store.rung(rung_id(spec.id, key))["plan"]["parent"]):
        raise InputError(f"NAME: no rung ends in the phase that {key} left. Choose with --rung.")
    return parent


def _continuing(store: Store, spec: CampaignSpec, key: str) -> TypedCampaign:
    document = store.rung(rung_id(spec.id, key))
    if document["state"] != "completed":
        raise InputError(f"--rung: {key} is {document['state']}. Choose one that is complete.")
    rung, file = Rung(**document["plan"]), store.home_of(spec.id).campaign_file(spec.id)
    start = file.parent / FOLDER / f"{key}.extxyz"
    write_extxyz(text := io.StringIO(), [RungFolder(store.folder_of(document)).checkpoint().atoms])
    with replacing(start) as written:
        written.write(text.getvalue().encode())
    typed = TypedCampaign(**read_campaign(file)["source"])
    # A tolerance that serves single frames would make the energy drift.
    engine = {word: x for word, x in typed.file().engine.items() if word != "scf_tolerance"}
    teacher, kelvin = spec.engine["teacher"], spec.engine["electronic_temperature_K"]
    if is_own_dft(teacher) and smears(teacher) and kelvin is not None:  # or else the ions'
        engine["electronic_temperature"] = f"{kelvin} K"
    # The file may have left these to the potential, or to a default for labels.
    if teacher.get("kpts"):
        engine["kpts"] = as_tree({key: x for key, x in teacher["kpts"].items() if x is not None})
    if teacher["name"] == "pyscf":
        engine |= {"basis": teacher["basis"], "cutoff": f"{teacher['cutoff_Ry']:.15g} Ry"}
    point = {"temperature": f"{rung.point.temperature_K} K", "ensemble": rung.ensemble}
    if rung.point.pressure_GPa is not None:
        point["pressure"] = f"{rung.point.pressure_GPa} GPa"
    tail = f"-dft-{key}"
    tree = {
        "name": spec.name[: _LONGEST_NAME - len(tail)] + tail,
        "description": f"DFT carries on from the surrogate's {key} in {spec.name}.",
        "seed": spec.seed,
        "structure": {"file": str(start)},
        "engine": engine,
        "ladders": [{"name": "dft"} | point],
    }
    return TypedCampaign(tree, typed.beside)
