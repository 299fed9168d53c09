"""`extend` and `retry`: change a campaign that has begun, and keep all that it has computed."""

import shutil
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import count

from fireworks import LaunchPad

from aimd_flows.errors import InputError
from aimd_flows.flows.plan import TypedCampaign, make_plan, read_source, resolve_source
from aimd_flows.flows.submit import campaigns_lock, resume
from aimd_flows.spec.campaign import CampaignSpec
from aimd_flows.spec.revision import afresh, lengthened, longer_by, replanned, revised
from aimd_flows.spec.rungs import CLIMB, Rung
from aimd_flows.spec.units import Duration
from aimd_flows.store.campaign_folder import write_campaign
from aimd_flows.store.claims import Claim, claiming
from aimd_flows.store.decisions import decisions, remove_decision
from aimd_flows.store.documents import Document, Store, rung_id
from aimd_flows.store.home import CHECKPOINT, read_campaign
from aimd_flows.store.registering import register
from aimd_flows.store.rung_file import update_rung_file
from aimd_flows.text_files import typed_path


@dataclass
class Revision:
    """What was done, in numbers of rungs."""

    name: str
    added: int = 0
    lengthened: int = 0
    replanned: int = 0  # which had not begun
    restarted: int = 0
    retried: int = 0  # from their checkpoints
    searches: int = 0  # which had ended, and go on
    new_settings: bool = False


def revise(
    store: Store,
    launchpad: LaunchPad,
    name_or_file: str,
    overrides: Iterable[str],
    retrying: bool,
    more: Duration | None = None,
    only: str | None = None,
    memory: str | None = None,
) -> Revision:
    """`more` lengthens every rung, or `only` that one. All is checked before anything changes."""
    store, source, kept = _source(store, name_or_file)
    old, source = store.home.spec(kept), source and source.with_overrides(overrides)
    if source is None and overrides:
        raise InputError("--set: this campaign's own file was not kept. Give that file instead.")
    stored = read_campaign(store.home.campaign_file(kept))
    earlier = (TypedCampaign(**stored["source"]), old) if stored.get("source") else None
    new = revised(old, resolve_source(source, earlier), retrying) if source else old
    if new.name != old.name:
        raise InputError("name: it cannot change. Use `export --archive` and `import --name`.")
    costs = make_plan(new, memory=memory).seconds_per_step
    if only:
        store.rung(rung_id(kept, only))
    done = Revision(new.name, new_settings=bool(new.changes_from(old)))
    with campaigns_lock(store.home), ExitStack() as held:
        store.note_dead_workers()
        rungs = store.rungs({"campaign_id": kept})
        reopened = _searches_to_reopen(store, old, new, rungs)
        restart = retrying and bool(new.settings.differences_from(old.settings))
        plans = {x["_id"]: _plan(store, x, old, new, restart, more, only) for x in rungs}
        changed = [x for x in rungs if plans[x["_id"]] != Rung.model_validate(x["plan"])]
        claims = {
            identifier: held.enter_context(claiming(store.home.rung_path(identifier)))
            for identifier in {*reopened, *(document["_id"] for document in changed)}
        }
        if any(store.rung(x["_id"]).get("turn") != x.get("turn") for x in changed):
            raise InputError(f"{new.name} has just moved on. Nothing was changed: try again.")
        write_campaign(store.home.campaign_folder(kept), new, source=source and source._asdict())
        store.replace_spec(new)
        for document in changed:
            plan, claim = plans[document["_id"]], claims[document["_id"]]
            if document["state"] == "failed" and not retrying:
                _lengthen(store, document, plan, claim, done)
            else:
                _replan(store, new, document, plan, claim, done)
        for identifier in reopened:
            update_rung_file(claims[identifier].path, decision=None)
            remove_decision(store, identifier)
        register(store, new, costs)
        after = store.rungs({"campaign_id": kept}, ["state"])
        done.added, done.searches = len(after) - len(rungs), len(reopened)
        done.retried = retrying * sum(rung["state"] == "failed" for rung in after)
    resume(store, launchpad, kept, failed_too=retrying)
    return done


def _source(store: Store, name_or_file: str) -> tuple[Store, TypedCampaign | None, str]:
    """The store at the campaign's home, what its file says, and its id."""
    source, path = None, typed_path(name_or_file)
    if path.is_file():
        source = read_source(name_or_file)
        name_or_file = source.file().name
    campaign = store.campaign(name_or_file)
    if "origin" in campaign:
        raise InputError(f"{campaign['name']} was imported. Carry it on there, and import again.")
    store = Store(store.database, store.home_of(campaign["_id"]))
    if not source and (
        kept := read_campaign(store.home.campaign_file(campaign["_id"])).get("source")
    ):
        source = TypedCampaign(kept["tree"] | {"name": campaign["name"]}, kept["beside"])
    return store, source, campaign["_id"]


def _plan(
    store: Store,
    document: Document,
    old: CampaignSpec,
    new: CampaignSpec,
    restart_failed: bool,
    more: Duration | None,
    only: str | None,
) -> Rung:
    rung = Rung.model_validate(document["plan"])
    begun = document["state"] == "running" or (store.folder_of(document) / CHECKPOINT).exists()
    outdated = rung.revision < len(new.earlier) or afresh(old, rung) != afresh(new, rung)
    if outdated and (not begun or restart_failed and document["state"] == "failed"):
        rung = replanned(old, new, rung)
    rung = lengthened(new, rung)
    if more and only in (None, rung.key):
        if not (steps := more.steps(rung.own_spec(new).dynamics.timestep_fs)):
            raise InputError("--time: give at least one timestep, as in 2 ps.")
        rung = longer_by(rung, steps)
    return rung


def _lengthen(store: Store, document: Document, plan: Rung, claim: Claim, done: Revision) -> None:
    state = "failed" if document["state"] == "failed" else "interrupted"
    record: Document = {"plan": plan.model_dump()}
    if document["state"] == "completed":
        record["extended"] = True
    update_rung_file(claim.path, **record)
    store.update_rung(document["_id"], planned_steps=plan.steps, state=state, **record)
    done.lengthened += 1


def _replan(
    store: Store, spec: CampaignSpec, document: Document, plan: Rung, claim: Claim, done: Revision
) -> None:
    begun = (claim.folder / CHECKPOINT).exists()
    before = Rung.model_validate(document["plan"])
    if begun and longer_by(before, plan.production_steps - before.production_steps) == plan:
        return _lengthen(store, document, plan, claim, done)
    if failed := document["state"] == "failed":
        aside = store.home.folder("campaigns", spec.id, "failed")
        names = (aside / f"{plan.key}.{number}" for number in count(1))
        shutil.move(claim.folder, next(name for name in names if not name.exists()))
        claim.folder.mkdir()
    update_rung_file(claim.path, plan=plan.model_dump())
    store.reset_rung(spec, plan, document)
    done.restarted, done.replanned = done.restarted + failed, done.replanned + (not failed)


def _searches_to_reopen(
    store: Store, old: CampaignSpec, new: CampaignSpec, rungs: list[Document]
) -> list[str]:
    """The last rungs of the searches that had ended, and now have more values or budget."""
    changed = set()
    for before in (ladder for ladder in old.ladders if ladder.search):
        after = new.ladder(before.name)
        roles = {x["plan"]["role"] for x in rungs if x["plan"]["ladder"] == before.name}
        if after.points() != before.points() and roles != {CLIMB}:
            raise InputError(
                f"ladders: the search {before.name!r} has left off climbing, so it can take no "
                "more values. Add a new ladder."
            )
        if (after.points(), after.search) != (before.points(), before.search):
            changed.add(before.name)
    ends = decisions(store, campaign_id=old.id, rung=None)
    return [decision["_id"] for decision in ends if decision["ladder"] in changed]
