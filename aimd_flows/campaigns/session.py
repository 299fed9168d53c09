"""A home and its database, opened to submit campaigns and to work on them."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Self

from aimd_flows.campaigns.checking import estimate_line
from aimd_flows.campaigns.display import Display
from aimd_flows.campaigns.plan import Plan
from aimd_flows.campaigns.rebuilding import catch_up, rebuild
from aimd_flows.campaigns.revision_file import finish_revision, unfinished_revisions
from aimd_flows.campaigns.submit import resume, submit
from aimd_flows.engines.registry import engine_class
from aimd_flows.errors import InputError, RunError
from aimd_flows.execution import machine, supervisor
from aimd_flows.execution.launchpad import open_launchpad, write_launchpad_file
from aimd_flows.execution.monitor import Monitor
from aimd_flows.execution.queue_launcher import feed
from aimd_flows.execution.scheduler import Queue
from aimd_flows.execution.supervisor import Allocation
from aimd_flows.store.connection import connect
from aimd_flows.store.documents import JOBS, SUPERSEDED, Document, Store, collection_of
from aimd_flows.store.home import Home
from aimd_flows.store.migration import migrate
from aimd_flows.store.studies import FOR_PAGES, study_documents
from aimd_flows.studies.ladder.results.decisions import decisions, undecided
from aimd_flows.studies.ladder.runs.lost_rungs import lost_advice, lost_rungs, restart_lost

_PATIENCE_SECONDS = 10.0
_BATCH_IDLE_SECONDS = 60.0


class Session:
    def __init__(
        self,
        home: str | Path | None,
        uri: str | None = None,
        display: Display | None = None,
        finish_revisions: bool = True,
    ) -> None:
        self.display = display or Display()
        self.home, self.say = Home.locate(home), self.display
        self.connection = connect(self.home, uri, _PATIENCE_SECONDS)
        self.store = Store(self.connection.database, self.home)
        migrate(self.store)
        self.launchpad = open_launchpad(self.connection)
        if self.connection.embedded:  # an outside server's password is written only on request
            with suppress(OSError):  # a full disk must not keep `remove` from starting
                write_launchpad_file(self.connection, self.home)
        for campaign_id in unfinished_revisions(self.home) if finish_revisions else ():
            with self._noting_faults(campaign_id), self.home.campaigns_lock():
                finish_revision(self.store, self.launchpad, campaign_id, self.say)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.launchpad.connection.close()
        self.store.database.client.close()

    def submit(self, plan: Plan) -> Plan:
        """Gives the plan under the name that it is stored by."""
        plan = plan.under_stored_name(self.store.names())
        if submit(plan, self.store, self.launchpad, self.say):
            self.say(f"Submitted {plan.spec.name}. {estimate_line(plan)}")
        else:
            self.say(f"{plan.spec.name} was submitted before, and carries on from where it was.")
        for line in (*plan.spec.structure.notes, *plan.warnings):
            self.say(line)
        return plan

    def catch_up(self) -> None:
        """With every campaign of this home that the database knows and workers can run."""
        known = {campaign["_id"] for campaign in self.store.campaigns() if "origin" not in campaign}
        for campaign_id in sorted(known.intersection(self.home.campaign_ids())):
            with self._noting_faults(campaign_id), self.home.campaigns_lock():
                catch_up(self.store, self.launchpad, campaign_id, self.say)
                if lost := lost_rungs(self.store, campaign_id):
                    more = f" So it is with {len(lost) - 1} more." if lost[1:] else ""
                    self.say(lost_advice(lost[0]) + more)

    def resume(self, campaign_id: str, named: bool = True) -> None:
        """If the user has named the campaign, rungs whose folders were deleted run anew."""
        self.refuse_imported([campaign_id])
        if named:
            store = Store(self.store.database, self.store.home_of(campaign_id))
            with store.home.campaigns_lock():
                catch_up(store, self.launchpad, campaign_id, self.say)
                restart_lost(store, campaign_id, self.say)
        resume(self.store, self.launchpad, campaign_id, failed_too=False)

    def unfinished(self) -> list[str]:
        """Campaigns with a job that could run, and whose files can be reached from here."""
        fields = ["campaign_id", "state", "plan.key", "plan.parent", "plan.role"]
        rungs = self.store.rungs({"campaign_id": {"$nin": self.store.imported_ids()}}, fields)
        done = {
            (rung["campaign_id"], rung["plan"]["key"]) for rung in rungs if _is(rung, "completed")
        }
        awaiting_search = undecided(self.store, rungs)
        open_ids = {
            rung["campaign_id"]
            for rung in rungs
            if not _is(rung, "completed", "failed") or rung["_id"] in awaiting_search
            if not rung["plan"]["parent"] or (rung["campaign_id"], rung["plan"]["parent"]) in done
        }
        ids = {x["_id"] for x in self.store.campaigns() if x["spec"].get("studies")}
        studies = study_documents(self.store, ids, without=FOR_PAGES)
        open_ids |= {x["campaign_id"] for x in studies if not _is(x, "completed", "failed")}
        for campaign_id in sorted(stopped := self.store.stopped(open_ids)):
            self.say(f"Skipping {campaign_id}, which is stopped. Name it to resume it.")
        reachable = self.store.homes_of(sorted(open_ids - stopped))
        for campaign_id in sorted(open_ids - stopped - reachable.keys()):
            self.say(f"Skipping {campaign_id}: its files are not in {self.home.path}.")
        return list(reachable)

    def work_on_submitted(
        self,
        name: str | None,
        workers: int,
        memory: str | None,
        wall_seconds: float,
        batch: bool,
        began: float,
    ) -> None:
        """On one campaign, or on all. A batch job resumes none, and ends when it is idle."""
        if workers > machine.cores():
            self.say(f"Using {machine.cores()} of the {workers} workers: there are no more cores.")
            workers = machine.cores()
        idle_seconds = _BATCH_IDLE_SECONDS if batch else math.inf
        share = machine.share(workers, memory)
        machine.check_settings()
        if name is None and not batch:
            self.catch_up()
        ids = self.unfinished() if name is None else [self.store.campaign(name)["_id"]]
        if not ids:
            self.say("Nothing is waiting. Queue a campaign with `aimd-flows submit`.")
        for campaign_id in () if batch else ids:
            self.resume(campaign_id, named=name is not None)
        self.work(ids, Allocation(workers, share, wall_seconds, idle_seconds, began))

    def work(self, ids: list[str], allocation: Allocation) -> None:
        """Work on these campaigns, show their results, and raise if a job is held up."""
        monitor = self._monitor(ids)
        for name in self.store.engines_of(ids):
            engine_class(name).installation()
        try:
            with self.display.progress() as show:
                to_the_end = not ids or supervisor.work(monitor, allocation, show)
        except KeyboardInterrupt:
            self.say("Interrupted. The same command resumes from the last checkpoint.")
            raise
        self.display.results(self.store, ids, to_the_end)
        if to_the_end:
            self._conclude(monitor)
        else:
            self.say(
                "Time is up, or there is nothing for this batch job to do. Its work is handed back."
            )

    def feed(self, campaign_id: str, queue: Queue, jobs: int, workers: int) -> None:
        monitor = self._monitor([campaign_id])
        try:
            with self.display.progress() as show:
                feed(monitor, queue, jobs, workers, show)
        except KeyboardInterrupt:
            self.say(
                "Interrupted. Its batch jobs run on: repeat this to submit more, or use `stop`."
            )
            raise
        self.display.results(self.store, [campaign_id], to_the_end=True)
        self._conclude(monitor)

    def rebuild(self) -> None:
        """Bring the database up to what the folders of all this home's campaigns hold."""
        faults, ids = 0, self.home.campaign_ids()
        for campaign_id in ids:
            try:
                with self.home.campaigns_lock():
                    faults += rebuild(self.store, self.launchpad, campaign_id, self.say)
            except (InputError, RunError) as error:
                faults += 1
                self.say(f"{campaign_id}: {error}")
        if faults:
            raise RunError(f"{faults} folder(s) could not be read, as said above. The rest is in.")
        self.say(f"The database holds all of the {len(ids)} campaign(s) in {self.home.path}.")

    def refuse_imported(self, ids: list[str]) -> None:
        if imported := set(ids) & set(self.store.imported_ids()):
            raise InputError(f"{min(imported)} was imported. Carry it on there, and import again.")

    @contextmanager
    def _noting_faults(self, campaign_id: str) -> Iterator[None]:
        """One campaign's trouble must not hold up a command that is about others."""
        try:
            yield
        except (InputError, RunError) as error:
            self.say(f"{campaign_id}: {error}")

    def _monitor(self, ids: list[str]) -> Monitor:
        self.refuse_imported(ids)
        homes = {campaign_id: self.store.home_of(campaign_id) for campaign_id in ids}
        return Monitor(self.connection, self.store, self.launchpad, homes, self.say)

    def _conclude(self, monitor: Monitor) -> None:
        """Raise if anything is left undone."""
        homes = monitor.homes
        counted = {"campaign_id": {"$in": list(homes)}, "state": {"$ne": SUPERSEDED}}
        jobs = self.store.jobs(counted, ["campaign_id", "state", "error"])
        left = [job for job in jobs if not _is(job, "completed")]
        studies = study_documents(self.store, homes, without=FOR_PAGES)
        if (undone := [x for x in studies if not _is(x, "completed")]) or left:
            what = "jobs" if any(collection_of(x["_id"]) == JOBS for x in jobs) else "rungs"
            lines = [f"{len(left)} of {len(jobs)} {what} did not complete."] if left else []
            if undone:
                lines.append(f"Unfinished studies: {', '.join(x['name'] for x in undone)}.")
            raise RunError("\n".join(lines + self._reasons(monitor, left, undone, what)))
        for campaign_id, home in homes.items():
            for end in decisions(self.store, campaign_id=campaign_id, rung=None):
                self.say(f"Search {end['ladder']}: {end['reason']} See `aimd-flows transitions`.")
            files = "The files" if studies else "Trajectories"
            self.say(f"{files} are in {home.campaign_folder(campaign_id)}")

    def _reasons(
        self, monitor: Monitor, jobs: list[Document], studies: list[Document], what: str
    ) -> list[str]:
        stopped = [f"{name} was stopped." for name in sorted(self.store.stopped(monitor.homes))]
        failed = [job for job in jobs if _is(job, "failed")]
        failures = [
            f"{monitor.homes[job['campaign_id']].job_path(job['_id'])}: {job['error']}"
            for job in failed
        ]
        told = {None, *(job["error"] for job in failed)}
        failures += [f"{x['name']}: {x['error']}" for x in studies if x["error"] not in told]
        if failures:
            failures.append(
                f"`retry` tries failed {what} again, with changed settings if need be. The "
                f"workers' output is in {self.home.path / 'logs'}."
            )
        return stopped + failures or ["See with `lpad` whether FireWorks holds them back."]


def _is(document: Document, *states: str) -> bool:
    return document["state"] in states
