"""Submitting and working, with what the user sees meanwhile."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rich.console import Console
from rich.live import Live
from rich.text import Text

from aimd_flows.campaigns.plan import Plan
from aimd_flows.campaigns.rebuilding import catch_up
from aimd_flows.campaigns.revision_file import finish_revision, unfinished_revisions
from aimd_flows.campaigns.submit import resume, submit
from aimd_flows.cli.options import note
from aimd_flows.cli.plan_report import estimate_line
from aimd_flows.engines.registry import engine_class
from aimd_flows.errors import InputError, RunError
from aimd_flows.execution import supervisor
from aimd_flows.execution.launchpad import open_launchpad, write_launchpad_file
from aimd_flows.execution.monitor import Monitor
from aimd_flows.execution.queue_launcher import feed
from aimd_flows.execution.scheduler import Queue
from aimd_flows.store.connection import connect
from aimd_flows.store.documents import SUPERSEDED, Document, Store
from aimd_flows.store.home import Home
from aimd_flows.store.migration import migrate
from aimd_flows.store.studies import FOR_PAGES, study_documents
from aimd_flows.studies.ladder.pages import terminal
from aimd_flows.studies.ladder.results import listing
from aimd_flows.studies.ladder.results.decisions import decisions, undecided
from aimd_flows.studies.ladder.runs.lost_rungs import lost_advice, lost_rungs, restart_lost
from aimd_flows.views import formats

_LOG_SECONDS, _PATIENCE_SECONDS = 30.0, 10.0


class Session:
    def __init__(self, home: Path | None, finish_revisions: bool = True) -> None:
        self.home = Home.locate(home)
        self.connection = connect(self.home, patience_seconds=_PATIENCE_SECONDS)
        self.store = Store(self.connection.database, self.home)
        migrate(self.store)
        self.launchpad = open_launchpad(self.connection)
        if self.connection.embedded:  # an outside server's password is written only on request
            with suppress(OSError):  # a full disk must not keep `remove` from starting
                write_launchpad_file(self.connection, self.home)
        for campaign_id in unfinished_revisions(self.home) if finish_revisions else ():
            with self._noting_faults(campaign_id), self.home.campaigns_lock():
                finish_revision(self.store, self.launchpad, campaign_id, note)

    def submit(self, plan: Plan) -> Plan:
        """Gives the plan under the name that it is stored by."""
        plan = plan.under_stored_name(self.store.names())
        if submit(plan, self.store, self.launchpad, note):
            note(f"Submitted {plan.spec.name}. {estimate_line(plan)}")
        else:
            note(f"{plan.spec.name} was submitted before, and carries on from where it was.")
        for line in (*plan.spec.structure.notes, *plan.warnings):
            note(line)
        return plan

    def catch_up(self) -> None:
        """With every campaign of this home that the database knows and workers can run."""
        known = {campaign["_id"] for campaign in self.store.campaigns() if "origin" not in campaign}
        for campaign_id in sorted(known.intersection(self.home.campaign_ids())):
            with self._noting_faults(campaign_id), self.home.campaigns_lock():
                catch_up(self.store, self.launchpad, campaign_id, note)
                if lost := lost_rungs(self.store, campaign_id):
                    more = f" So it is with {len(lost) - 1} more." if lost[1:] else ""
                    note(lost_advice(lost[0]) + more)

    def resume(self, campaign_id: str, named: bool = True) -> None:
        """If the user has named the campaign, rungs whose folders were deleted run anew."""
        self.refuse_imported([campaign_id])
        if named:
            store = Store(self.store.database, self.store.home_of(campaign_id))
            with store.home.campaigns_lock():
                catch_up(store, self.launchpad, campaign_id, note)
                restart_lost(store, campaign_id, note)
        resume(self.store, self.launchpad, campaign_id, failed_too=False)

    def unfinished(self) -> list[str]:
        """Campaigns with a rung that could run, and whose files can be reached from here."""
        fields = ["campaign_id", "state", "plan.key", "plan.parent", "plan.role"]
        rungs = self.store.rungs({"campaign_id": {"$nin": self.store.imported_ids()}}, fields)
        done = {
            (rung["campaign_id"], rung["plan"]["key"]) for rung in rungs if _is(rung, "completed")
        }
        unsteered = undecided(self.store, rungs)
        open_ids = {
            rung["campaign_id"]
            for rung in rungs
            if not _is(rung, "completed", "failed") or rung["_id"] in unsteered
            if not rung["plan"]["parent"] or (rung["campaign_id"], rung["plan"]["parent"]) in done
        }
        ids = {x["_id"] for x in self.store.campaigns() if x["spec"].get("studies")}
        studies = study_documents(self.store, ids, without=FOR_PAGES)
        open_ids |= {x["campaign_id"] for x in studies if not _is(x, "completed", "failed")}
        for campaign_id in sorted(stopped := self.store.stopped(open_ids)):
            note(f"Skipping {campaign_id}, which is stopped. Name it to resume it.")
        reachable = self.store.homes_of(sorted(open_ids - stopped))
        for campaign_id in sorted(open_ids - stopped - reachable.keys()):
            note(f"Skipping {campaign_id}: its files are not in {self.home.path}.")
        return list(reachable)

    def work(self, ids: list[str], allocation: supervisor.Allocation, as_json: bool) -> None:
        """Work on these campaigns, print their results, and raise if a rung is held up."""
        monitor = self._monitor(ids)
        for name in self.store.engines_of(ids):
            engine_class(name).installation()
        try:
            with _progress_display() as show:
                to_the_end = not ids or supervisor.work(monitor, allocation, show)
        except KeyboardInterrupt:
            note("Interrupted. The same command resumes from the last checkpoint.")
            raise
        if to_the_end:
            self._report(monitor, as_json)
        else:
            note("Time is up, or there is nothing for this job to do. Its rungs are handed back.")
            if as_json:
                print(formats.as_json_rows(self._rows(monitor)))

    def feed(self, campaign_id: str, queue: Queue, jobs: int, workers: int, as_json: bool) -> None:
        monitor = self._monitor([campaign_id])
        try:
            with _progress_display() as show:
                feed(monitor, queue, jobs, workers, show)
        except KeyboardInterrupt:
            note("Interrupted. Its jobs run on: repeat this command to feed them, or use `stop`.")
            raise
        self._report(monitor, as_json)

    def refuse_imported(self, ids: list[str]) -> None:
        if imported := set(ids) & set(self.store.imported_ids()):
            raise InputError(f"{min(imported)} was imported. Carry it on there, and import again.")

    @contextmanager
    def _noting_faults(self, campaign_id: str) -> Iterator[None]:
        """One campaign's trouble must not hold up a command that is about others."""
        try:
            yield
        except (InputError, RunError) as error:
            note(f"{campaign_id}: {error}")

    def _monitor(self, ids: list[str]) -> Monitor:
        self.refuse_imported(ids)
        homes = {campaign_id: self.store.home_of(campaign_id) for campaign_id in ids}
        return Monitor(self.connection, self.store, self.launchpad, homes, note)

    def _rows(self, monitor: Monitor) -> list[Document]:
        return listing.rows(self.store, {"campaign_id": {"$in": list(monitor.homes)}})

    def _report(self, monitor: Monitor, as_json: bool) -> None:
        rows, homes = self._rows(monitor), monitor.homes
        print(
            formats.as_json_rows(rows)
            if as_json
            else terminal.results_tables(rows)
            if rows
            else "",
            flush=True,
        )
        unfinished = {
            "campaign_id": {"$in": list(homes)},
            "state": {"$nin": ["completed", SUPERSEDED]},
        }
        left, stopped = self.store.jobs(unfinished), self.store.stopped(homes)
        if left:
            reasons = [f"{campaign_id} was stopped." for campaign_id in sorted(stopped)]
            reasons += [
                f"{homes[rung['campaign_id']].job_path(rung['_id'])}: {rung['error']}"
                for rung in left
                if _is(rung, "failed")
            ]
            advice = (
                "`retry` tries failed rungs again, with changed settings if need be. The workers' "
                f"output is in {self.home.path / 'logs'}."
            )
            lines = reasons or ["See with `lpad` whether FireWorks holds them back."]
            if len(reasons) > len(stopped):
                lines.append(advice)
            raise RunError(
                "\n".join([f"{len(left)} of {len(rows)} rungs did not complete.", *lines])
            )
        for home_id, home in homes.items():
            for end in decisions(self.store, campaign_id=home_id, rung=None):
                note(f"Search {end['ladder']}: {end['reason']} See `aimd-flows transitions`.")
            note(f"Trajectories are in {home.campaign_file(home_id).parent}")


def _is(rung: Document, *states: str) -> bool:
    return rung["state"] in states


@contextmanager
def _progress_display() -> Iterator[Callable[[list[Document]], None]]:
    """Redrawn in place on a terminal. Elsewhere, printed when a rung changes and now and then."""
    console = Console(stderr=True)
    if console.is_terminal:
        with Live(console=console, auto_refresh=False, redirect_stdout=False) as live:
            yield lambda rungs: live.update(
                Text("\n".join(terminal.progress_lines(rungs))), refresh=True
            )
        return
    last_states: list[str] = []
    next_line = 0.0

    def log(rungs: list[Document]) -> None:
        nonlocal last_states, next_line
        states = [rung["state"] for rung in rungs]
        if states != last_states or time.monotonic() > next_line:
            with suppress(OSError):  # a log on a full disk
                note("\n".join(terminal.progress_lines(rungs)))
            last_states, next_line = states, time.monotonic() + _LOG_SECONDS

    yield log
