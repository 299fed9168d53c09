"""`extend` and `retry`: change a campaign that has begun, and keep all that it has computed."""

import json
from collections.abc import Sequence
from contextlib import ExitStack

from fireworks import LaunchPad

from aimd_flows.campaigns.plan import TypedCampaign, make_plan, resolve_source
from aimd_flows.campaigns.rebuilding import catch_up
from aimd_flows.campaigns.revision_file import Changes, Revision, apply_changes, finish_revision
from aimd_flows.campaigns.stored_spec import require_valid
from aimd_flows.errors import InputError
from aimd_flows.spec.campaign import CampaignSpec
from aimd_flows.spec.names import stored_name
from aimd_flows.spec.revision import afresh, lengthened, longer_by, replanned, revised
from aimd_flows.spec.rungs import CLIMB, Rung
from aimd_flows.spec.studies import places_as_typed
from aimd_flows.spec.units import Duration
from aimd_flows.store.documents import SUPERSEDED, Document, Store, rung_id
from aimd_flows.store.home import CHECKPOINT, read_campaign
from aimd_flows.store.leases import leasing
from aimd_flows.studies.ladder.results.decisions import decisions
from aimd_flows.studies.ladder.runs.lost_rungs import restart_lost
from aimd_flows.text_files import Say, say_nothing


def revise(
    store: Store,
    launchpad: LaunchPad,
    name: str,
    overrides: Sequence[str],
    retrying: bool,
    more: Duration | None = None,
    only: str | None = None,
    memory: str | None = None,
    say: Say = say_nothing,
    edited: TypedCampaign | None = None,
) -> Revision:
    """`more` lengthens every rung, or `only` that one. All is checked before anything changes.

    `edited` is the campaign's file, if it is to replace the one that was stored.
    """
    campaign = store.campaign(name)
    if more and not campaign["spec"]["ladders"]:
        raise InputError(
            f"--time: this lengthens ladders, and {campaign['name']} has none. A study runs on to "
            "a smaller target, as in --set studies.0.target_error='1 %'."
        )
    if "origin" in campaign:
        raise InputError(f"{campaign['name']} was imported. Carry it on there, and import again.")
    kept = campaign["_id"]
    store.require_own(kept)
    request = json.dumps([retrying, edited, list(overrides), repr(more), only])
    with store.home.campaigns_lock(), ExitStack() as held:
        if finish_revision(store, launchpad, kept, say) == request:
            return Revision(campaign["name"], repeated=True)
        store.note_dead_workers()
        catch_up(store, launchpad, kept, say)
        old = store.home.spec(kept)
        require_valid(old, runnable=True)
        new, source = _revised_spec(store, old, edited, overrides, retrying)
        with places_as_typed(source.tree if source else None):
            costs = make_plan(new, memory=memory).seconds_per_step
        if only:
            store.rung(rung_id(kept, only))
        lost = restart_lost(store, kept, say) if retrying else 0
        rungs = store.rungs({"campaign_id": kept})
        reopened = _searches_to_reopen(store, old, new, rungs)
        restart = retrying and bool(new.settings.differences_from(old.settings))
        plans = {x["_id"]: _plan(store, x, old, new, restart, more, only) for x in rungs}
        changed = [x for x in rungs if plans[x["_id"]] != Rung.model_validate(x["plan"])]
        for document in rungs if retrying else changed:
            store.folder_of(document)  # which refuses one whose saved steps are missing
        for key in {*reopened, *(document["plan"]["key"] for document in changed)}:
            held.enter_context(leasing(store.home.job_path(rung_id(kept, key))))
        tokens = {x["_id"]: x.get("turn") for x in store.rungs({"campaign_id": kept}, ["turn"])}
        if any(tokens[x["_id"]] != x.get("turn") for x in changed):
            raise InputError(f"{new.name} has just moved on. Nothing was changed: try again.")
        changes = Changes(
            request=request,
            retrying=retrying,
            spec=new,
            source=source._asdict() if source else None,
            plans=[plans[document["_id"]] for document in changed],
            reopened=reopened,
            seconds_per_step=costs,
        )
        before = _job_states(store, kept)
        done = apply_changes(store, launchpad, changes, held)
    done.lost, done.new_settings = lost, bool(new.changes_from(old))
    _count_studies(done, old, new)
    failed = store.database.studies.find(
        {"campaign_id": kept, "state": "failed"}, ["name", "error"]
    )
    done.study_errors = [f"{study['name']}: {study['error']}" for study in failed]
    for identifier, state in _job_states(store, kept).items():
        if state in ("waiting", "interrupted", "running"):
            done.jobs_retried += before.get(identifier) == "failed"
            done.jobs_queued += before.get(identifier) in (None, "completed", SUPERSEDED)
    return done


def outcome(done: Revision, spec: Document, retrying: bool) -> str:
    """What to tell the user."""
    if done.repeated:
        return "Nothing was added twice. Run it with `aimd-flows work` or `queue`."
    if summary := done.summary():
        return f"{done.name}: {summary}. Run it with `aimd-flows work` or `queue`."
    job = "job" if spec.get("studies") else "rung"
    if done.new_settings:
        hint = "The new settings hold for any that are added."
    elif retrying and done.study_errors:  # a plan can fail with no job to try again
        hint = "\n".join(["These fail as they are, so change them with --set:", *done.study_errors])
    elif retrying:
        hint = f"No {job} has failed."
    else:
        hint = f"Give {'--time, ' if spec['ladders'] else ''}--set or an edited file."
    return f"No {job} of {done.name} has changed. {hint}"


def _job_states(store: Store, campaign_id: str) -> dict[str, str]:
    found = store.database.jobs.find({"campaign_id": campaign_id}, ["state"])
    return {job["_id"]: job["state"] for job in found}


def _count_studies(done: Revision, old: CampaignSpec, new: CampaignSpec) -> None:
    def settings(campaign: CampaignSpec) -> dict[str, tuple]:
        own = zip(campaign.studies, campaign.comparable()["studies"], strict=True)
        return {study.name: (keys, campaign.engine_of(study)) for study, keys in own}

    before = settings(old)
    for name, now in settings(new).items():
        if name not in before:
            done.studies_added.append(name)
        elif now != before[name]:
            done.studies_changed.append(name)


def _revised_spec(
    store: Store,
    old: CampaignSpec,
    edited: TypedCampaign | None,
    overrides: Sequence[str],
    retrying: bool,
) -> tuple[CampaignSpec, TypedCampaign | None]:
    """With the campaign file as it now reads."""
    stored = read_campaign(store.home.campaign_file(old.id)).get("source")
    if edited:
        source = edited
    elif stored:  # it may have been imported under another name
        source = TypedCampaign(stored["tree"] | {"name": old.name}, stored["beside"])
    elif overrides:
        raise InputError("--set: this campaign's own file was not kept. Give that file instead.")
    else:
        return old, None
    source = source.with_overrides(overrides)
    earlier = (TypedCampaign(**stored), old) if stored else None
    new = revised(old, resolve_source(source, earlier), retrying)
    if stored_name(new.name, [old.name]) != old.name:
        raise InputError("name: it cannot change. Use `export --archive` and `import --name`.")
    return new.model_copy(update={"name": old.name}), source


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
    checkpoint = store.home.job_path(document["_id"]) / CHECKPOINT
    begun = document["state"] == "running" or document["steps"] > 0 or checkpoint.exists()
    outdated = rung.revision < len(new.earlier) or afresh(old, rung) != afresh(new, rung)
    if outdated and (not begun or restart_failed and document["state"] == "failed"):
        rung = replanned(old, new, rung)
    rung = lengthened(new, rung)
    if more and only in (None, rung.key):
        if not (steps := more.steps(rung.own_spec(new).dynamics.timestep_fs)):
            raise InputError("--time: give at least one timestep, as in 2 ps.")
        rung = longer_by(rung, steps)
    return rung


def _searches_to_reopen(
    store: Store, old: CampaignSpec, new: CampaignSpec, rungs: list[Document]
) -> list[str]:
    """The keys of the last rungs of searches that had ended, and have more values or budget."""
    changed = set()
    for before in (ladder for ladder in old.ladders if ladder.search):
        after = new.ladder(before.name)
        roles = {x["plan"]["role"] for x in rungs if x["plan"]["ladder"] == before.name}
        if after.points() != before.points() and roles != {CLIMB}:
            raise InputError(
                f"ladders: the search {before.name!r} has ended its forward sweep, so it takes no "
                "more values. Add a new ladder."
            )
        if (after.points(), after.search) != (before.points(), before.search):
            changed.add(before.name)
    ends = decisions(store, campaign_id=old.id, rung=None)
    return [decision["after"] for decision in ends if decision["ladder"] in changed]
