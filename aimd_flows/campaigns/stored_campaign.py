"""The part of `Campaign` that needs only its name: working, stopping, reading and removing."""

# Without this, inspect.signature would fail on names that are imported for type checkers alone.
from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aimd_flows.campaigns.display import Display
from aimd_flows.errors import InputError
from aimd_flows.spec import units
from aimd_flows.spec.blocks import quantity
from aimd_flows.store.home import Home
from aimd_flows.text_files import Say, new_file, typed_path

if TYPE_CHECKING:
    from aimd_flows.campaigns.results import Results
    from aimd_flows.campaigns.session import Session
    from aimd_flows.store.documents import Store

#: By dotted key, or as the `KEY=VALUE` texts of `--set`.
Overrides = Mapping[str, Any] | Sequence[str]


class StoredCampaign:
    def __init__(
        self, name: str, home: str | Path | None, uri: str | None, say: Say | None
    ) -> None:
        self._name, self._home, self._uri = str(name), Home.locate(home), uri
        self._say = say if isinstance(say, Display) else Display(say)

    @property
    def name(self) -> str:
        return self._name

    def __repr__(self) -> str:
        return f"<Campaign {self._name!r} in {self._home.path}>"

    def results(self) -> Results:
        """All that its home and database hold, as far as it has come."""
        from aimd_flows.campaigns.results import Results

        return Results(self._home.path, self._uri)

    def status(self) -> dict[str, Any]:
        """Its progress, as `aimd-flows status --json` prints it. Times are in seconds."""
        from aimd_flows.store.progress import standings

        with self._store() as store:
            identifier = store.campaign(self.name)["_id"]
            store.note_dead_workers()
            return next(x.record for x in standings(store) if x.campaign["_id"] == identifier)

    def work(
        self,
        workers: int = 1,
        memory: str | None = None,
        wall_time: str | None = None,
        batch: bool = False,
    ) -> Results:
        """Run what is queued of a submitted campaign. Failed jobs wait for `retry`.

        Args:
            workers, memory, wall_time: As for `run`.
            batch: For a batch job: do not undo a `stop`, and return after a minute idle.
        """
        self._work(self.name, workers, memory, wall_time, batch)
        return self.results()

    def stop(self, wait: bool = True) -> None:
        """Stop it on every host, losing no step. `run`, `work` or `queue` resumes it.

        Args:
            wait: Until its running jobs have saved a checkpoint.
        """
        from aimd_flows.campaigns.stopping import stop_campaign

        with self._store() as store:
            stop_campaign(store, self.name, wait, self._say)

    def remove(self, ask: Callable[[str], bool] | None = None) -> None:
        """Delete it, with its results and trajectories. This cannot be undone.

        Args:
            ask: Is told what would be deleted, and returns whether to go on. Default: go on.
        """
        from aimd_flows.campaigns.removing import remove_named

        def confirm(what: str) -> None:
            if ask and not ask(what):
                raise InputError("nothing was removed. Answer y, or give --yes.")

        connect = partial(self._session, finish_revisions=False)
        remove_named(self.name, self._home, connect, confirm, self._say)

    def report(self, output: str | Path | None = None) -> Path:
        """Write an HTML report, with figures for a paper in a folder beside it. Gives its path.

        Args:
            output: An .html file, or a folder for it. Default: the current folder.
        """
        from aimd_flows.views.report import write_report

        with self._store() as store:
            page, figures = write_report(store, self.name, typed_path(output) if output else None)
        self._say(f"The figures are in {figures}")
        return page

    def export_archive(self, path: str | Path | None = None) -> Path:
        """Write it whole as a ZIP file, for `import_from`. Gives its path.

        Args:
            path: A new file. Default: NAME.zip in the current folder.
        """
        from aimd_flows.campaigns.archive import write_archive

        with self._store() as store:
            path = typed_path(path or f"{store.campaign(self.name)['_id']}.zip")
            with new_file(path, binary=True) as file:
                write_archive(store, self.name, file)
        return path

    def analyze(
        self,
        rung: str | None = None,
        *,
        coordination: str | None = None,
        bond: str | None = None,
        r_max: str | None = None,
        k_max: float | None = None,
        broadening: str | None = None,
        windows: int | None = None,
        levels: int = 0,
        engine: Mapping[str, Any] | str | None = None,
        own_levels: bool = False,
        queue: bool = False,
    ) -> list[dict[str, Any]]:
        """Analyse its rungs again, and store that. docs/analysis-methods.md cites the methods.

        Args:
            rung: The key of the only one. Default: all that have taken steps.
            coordination: "first-minimum", "smooth", or a radius, as in "2.8 A".
            bond: The longest P-P bond of a P4 molecule. Default: "2.8 A".
            r_max: The reach of g(r). Default: "7 A".
            k_max: The reach of S(k), in 1/Å. Default: 8.
            broadening: Of the density of states. Default: "0.1 eV".
            windows: Into how many spans of time the density of states is split. Default: 4.
            levels: On how many frames to run DFT, for their Kohn-Sham eigenvalues.
            engine: For that DFT: a name, or keys to change in the campaign's own block.
            own_levels: Go back to the eigenvalues of the run itself.
            queue: Only queue the work, for FireWorks' `rlaunch`.

        Returns:
            What `aimd-flows analyze --campaign NAME --json` prints.
        """
        from aimd_flows.campaigns.analysing import analyse_rungs, analysis_options
        from aimd_flows.campaigns.python_values import as_tree
        from aimd_flows.spec.studies import engine_block

        options = analysis_options(coordination, bond, r_max, k_max, broadening, windows)
        levels, block = whole_number("levels", levels, 0), engine_block(as_tree(engine, ["engine"]))
        if own_levels and levels:
            raise InputError("--own-levels: give this or --levels, not both.")
        if block is not None and not levels:
            raise InputError("--engine: also say on how many frames, as in --levels 10.")
        with self._session() as session:
            return analyse_rungs(
                session, self.name, rung, options, levels, block, own_levels, queue
            )

    def _work(
        self, name: str | None, workers: int, memory: str | None, wall_time: str | None, batch: bool
    ) -> None:
        began, wall_seconds = time.monotonic(), seconds_of(wall_time)
        workers = whole_number("workers", workers)
        with self._session() as session:
            session.work_on_submitted(name, workers, memory, wall_seconds, batch, began)

    @contextmanager
    def _store(self) -> Iterator[Store]:
        from aimd_flows.store.connection import open_store

        store = open_store(self._home.path, self._uri)
        with store.database.client:
            yield store

    def _session(self, finish_revisions: bool = True) -> Session:
        from aimd_flows.campaigns.session import Session

        return Session(self._home.path, self._uri, self._say, finish_revisions)


def whole_number(name: str, value: Any, least: int = 1) -> int:
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name}: give a whole number of at least {least}, not {value!r}.")
    return int(value)


def seconds_of(wall_time: str | None) -> float:
    return quantity("--wall-time", wall_time, units.WALL_TIME) or math.inf
