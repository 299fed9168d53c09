"""Submitting and working, with what the user sees meanwhile."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from rich.console import Console
from rich.live import Live
from rich.text import Text

from aimd_flows.cli.options import note
from aimd_flows.cli.plan_report import estimate_line
from aimd_flows.engines.protocol import Resources
from aimd_flows.engines.registry import engine_class
from aimd_flows.errors import InputError, RunError
from aimd_flows.flows import supervisor
from aimd_flows.flows.launchpad import open_launchpad, write_launchpad_file
from aimd_flows.flows.plan import Plan
from aimd_flows.flows.submit import submit
from aimd_flows.store.connection import connect
from aimd_flows.store.decisions import decisions, undecided
from aimd_flows.store.documents import Document, Store
from aimd_flows.store.home import Home
from aimd_flows.store.rows import rung_row
from aimd_flows.views import formats, terminal

_LOG_SECONDS = 30.0


class Session:
    def __init__(self, home: Path | None) -> None:
        self.home = Home.locate(home)
        connection = connect(self.home)
        self.store = Store(connection.database, self.home)
        self.launchpad = open_launchpad(connection)
        if connection.embedded:  # an outside server's password is written only on request
            write_launchpad_file(connection, self.home)

    def submit(self, plan: Plan) -> None:
        if submit(plan, self.store, self.launchpad):
            note(f"Submitted {plan.spec.name}. {estimate_line(plan)}")
        else:
            note(f"{plan.spec.name} was submitted before, and carries on from where it was.")
        for warning in plan.warnings:
            note(warning)

    def unfinished(self) -> list[str]:
        """Campaigns with a rung that could run, and whose files can be reached from here."""
        rungs = self.store.rungs({"campaign_id": {"$nin": self.store.imported_ids()}})
        done = {
            (rung["campaign_id"], rung["plan"]["key"]) for rung in rungs if _is(rung, "completed")
        }
        open_ids = {
            rung["campaign_id"]
            for rung in rungs
            if not _is(rung, "completed", "failed")
            and (
                not rung["plan"]["parent"] or (rung["campaign_id"], rung["plan"]["parent"]) in done
            )
        }
        open_ids |= undecided(self.store, rungs)
        reachable = self.store.homes_of(sorted(open_ids))
        for campaign_id in sorted(open_ids - reachable.keys()):
            note(f"Skipping {campaign_id}: its files are not in {self.home.path}.")
        return list(reachable)

    def work(self, ids: list[str], workers: int, resources: Resources, as_json: bool) -> None:
        """Work on these campaigns, print their results, and raise if any rung is not complete."""
        if imported := set(ids) & set(self.store.imported_ids()):
            raise InputError(f"{min(imported)} was imported. Carry it on there, and import again.")
        homes = {campaign_id: self.store.home_of(campaign_id) for campaign_id in ids}
        for name in self.store.engines_of(ids):
            engine_class(name).installation()

        def rungs() -> list[Document]:
            return self.store.rungs({"campaign_id": {"$in": ids}})

        try:
            if ids:
                with _progress_display(rungs) as show:
                    supervisor.work(self.store, self.launchpad, homes, workers, resources, show)
        except KeyboardInterrupt:
            note("Interrupted. The same command resumes from the last checkpoint.")
            raise
        final = rungs()
        rows = [rung_row(rung) for rung in final]
        print(formats.as_json(rows) if as_json else terminal.results_tables(rows), flush=True)
        if left := [rung for rung in final if not _is(rung, "completed")]:
            failures = "".join(
                f"\n{homes[rung['campaign_id']].rung_path(rung['_id'])}: {rung['error']}"
                for rung in left
                if _is(rung, "failed")
            )
            raise RunError(
                f"{len(left)} of {len(final)} rungs did not complete."
                + (failures or " See with `lpad` whether FireWorks holds them back.")
                + "\n`run` or `submit` tries failed rungs again from their checkpoints. "
                f"The workers' output is in {self.home.path / 'logs'}."
            )
        for home_id, home in homes.items():
            for end in decisions(self.store, campaign_id=home_id, rung=None):
                note(f"Search {end['ladder']}: {end['reason']} See `aimd-flows transitions`.")
            note(f"Trajectories are in {home.campaign_file(home_id).parent}")


def _is(rung: Document, *states: str) -> bool:
    return rung["state"] in states


@contextmanager
def _progress_display(rungs: Callable[[], list[Document]]) -> Iterator[Callable[[], None]]:
    """Redrawn in place on a terminal. Elsewhere, printed when a rung changes and now and then."""
    console = Console(stderr=True)
    if console.is_terminal:
        with Live(console=console, auto_refresh=False, redirect_stdout=False) as live:
            yield lambda: live.update(
                Text("\n".join(terminal.progress_lines(rungs()))), refresh=True
            )
        return
    last_states: list[str] = []
    next_line = 0.0

    def log() -> None:
        nonlocal last_states, next_line
        now = rungs()
        states = [rung["state"] for rung in now]
        if states != last_states or time.monotonic() > next_line:
            note("\n".join(terminal.progress_lines(now)))
            last_states, next_line = states, time.monotonic() + _LOG_SECONDS

    yield log
