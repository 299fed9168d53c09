"""Run one rung to its end, a segment at a time, from wherever its folder says that it is."""

import os
import platform
import time
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from socket import gethostname
from typing import Any

import numpy as np

from aimd_flows import __version__
from aimd_flows.engines.protocol import Checkpoint
from aimd_flows.engines.registry import engine_class
from aimd_flows.errors import InputError, Interrupted, RunError
from aimd_flows.flows import machine
from aimd_flows.flows.plan import require_memory
from aimd_flows.flows.preparing import prepared_atoms
from aimd_flows.flows.prolonging import prolonged
from aimd_flows.flows.start import draw_first_velocities
from aimd_flows.spec.campaign import CampaignSpec
from aimd_flows.spec.rungs import REPLICA, Rung
from aimd_flows.store.analyses import store_first_analysis
from aimd_flows.store.connection import DatabaseError
from aimd_flows.store.documents import Store, rung_id
from aimd_flows.store.home import RUNG_FILE, read_json, write_json
from aimd_flows.store.locks import rung_lock
from aimd_flows.store.rung_folder import Commit, RungFolder
from aimd_flows.store.summary import store_summary
from aimd_flows.structures import scaled_to_density

_LIVE_SECONDS = 1.0
# A summary reads the whole series, so it is made more rarely as that grows.
_RUN_TIME_PER_SUMMARY_TIME = 200


def run_rung(store: Store, identifier: str, should_stop: Callable[[], bool]) -> None:
    """Safe to repeat: a rung that is already complete only has its summary stored again."""
    try:
        runner = _Runner(store, identifier, should_stop)
        with rung_lock(runner.folder.path):
            runner.run()
    except (Interrupted, KeyboardInterrupt, SystemExit):
        store.update_rung(identifier, state="interrupted", live=None)
        raise
    except Exception as error:
        expected = isinstance(error, InputError | RunError)
        reason = str(error) if expected else f"{type(error).__name__}: {error}"
        store.update_rung(identifier, state="failed", live=None, error=reason[:2000])
        raise


class _Runner:
    def __init__(self, store: Store, identifier: str, should_stop: Callable[[], bool]) -> None:
        document = store.rung(identifier)
        self.store, self.id, self.should_stop = store, identifier, should_stop
        self.home = store.home_of(document["campaign_id"])
        stored = read_json(self.home.campaign_file(document["campaign_id"]))
        self.spec = CampaignSpec.model_validate(stored["spec"])
        self.rung = Rung.model_validate(document["plan"])
        self.folder = RungFolder(self.home.rung_path(identifier))
        self.resources = machine.share(1)
        self.engine = engine_class(self.spec.engine["name"])(self.spec.engine, self.resources)
        self._next_summary = self._next_live = 0.0
        self._program_versions: dict[str, str] | None = None  # known after the first segment
        self._first_timed: tuple[float, float] | None = None  # step and clock

    def run(self) -> None:
        worker = {"host": gethostname(), "pid": os.getpid(), "threads": self.resources.threads}
        self.store.update_rung(self.id, state="running", error=None, live=None, worker=worker)
        self.folder.discard_uncommitted()
        commit = self.folder.last_commit()
        self.store.update_rung(self.id, **_counts(commit))
        self._record_provenance(commit.step)
        if commit.step < self.rung.steps:
            self._advance(self.folder.checkpoint() if commit.step else self._first_checkpoint())
        while self._prolong():
            self._advance(self.folder.checkpoint())
        store_first_analysis(self.store, self.spec, self.rung, self.folder)
        self._summarise(final=True)
        counts = _counts(self.folder.last_commit())
        self.store.update_rung(self.id, state="completed", live=None, **counts)

    def _prolong(self) -> bool:
        dynamics, atoms = self.spec.dynamics, self.spec.structure.atoms
        if longer := prolonged(self.rung, dynamics, self.folder.series(), atoms):
            self.rung = longer
            self.store.update_rung(self.id, plan=longer.model_dump(), planned_steps=longer.steps)
            self._record_provenance(self.folder.last_commit().step)
        return longer is not None

    def _first_checkpoint(self) -> Checkpoint:
        if self.rung.parent is None:
            return Checkpoint(prepared_atoms(self.spec, self.rung, self.should_stop))
        parent_id = rung_id(self.spec.id, self.rung.parent)
        parent = RungFolder(self.home.rung_path(parent_id)).checkpoint()
        if parent.step < self.store.rung(parent_id)["planned_steps"]:
            raise RunError(f"Its parent, {self.rung.parent}, has not finished.")
        density = self.rung.point.density_g_cm3
        atoms = parent.atoms if density is None else scaled_to_density(parent.atoms, density)
        if self.rung.role == REPLICA:
            rng = np.random.default_rng(self.rung.seed)
            draw_first_velocities(atoms, self.spec, self.rung, rng)
            return Checkpoint(atoms)
        return Checkpoint(atoms, 0, parent.state, parent.folder)

    def _advance(self, checkpoint: Checkpoint) -> None:
        stages = self.rung.stages(self.spec.dynamics)
        estimate = self.engine.estimate(checkpoint.atoms, stages[-1][1])
        require_memory(estimate, self.resources, len(checkpoint.atoms))
        interval = machine.checkpoint_seconds() or self.engine.segment_seconds
        began = time.monotonic()
        for last_step, conditions in stages:
            while checkpoint.step < last_step:
                if self.should_stop():
                    raise Interrupted(f"Stopped after step {checkpoint.step}.")
                segment = self.engine.advance(
                    checkpoint,
                    conditions,
                    last_step - checkpoint.step,
                    self.folder.path,
                    self._report_step,
                    self.should_stop,
                    interval,
                )
                if segment.versions != self._program_versions:
                    self._program_versions = segment.versions
                    self._record_provenance(checkpoint.step)
                now = time.monotonic()
                commit = self.folder.commit(segment, now - began)
                checkpoint, began, self._first_timed = segment.checkpoint, now, None
                with suppress(DatabaseError):  # the folder has it, and the next report will too
                    self.store.update_rung(self.id, live=None, **_counts(commit))
                    due = now > self._next_summary or self.should_stop()
                    if due and commit.step < self.rung.steps:
                        self._summarise(final=False)

    def _report_step(self, row: dict[str, float]) -> None:
        now = time.monotonic()
        first_step, first_clock = self._first_timed = self._first_timed or (row["step"], now)
        if now < self._next_live:
            return
        live = {name: float(value) for name, value in row.items() if value == value}
        live |= {"step": int(row["step"]), "timed_s": now - first_clock}
        with suppress(DatabaseError):
            self.store.update_rung(self.id, live=live | {"timed_steps": row["step"] - first_step})
        self._next_live = now + max(_LIVE_SECONDS, 100 * (time.monotonic() - now))

    def _summarise(self, final: bool) -> None:
        began = time.monotonic()
        store_summary(self.store, self.spec, self.rung, self.folder, final)
        self._next_summary = began + _RUN_TIME_PER_SUMMARY_TIME * (time.monotonic() - began)

    def _record_provenance(self, step: int) -> None:
        """The software that takes the steps after `step`, with a new entry only if it differs."""
        path = self.folder.path / RUNG_FILE
        earlier = read_json(path)["provenance"] if path.exists() else []
        history = [entry for entry in earlier if entry["first_step"] <= step]
        versions = {"aimd-flows": __version__, "python": platform.python_version()}
        for package in ("ase", "numpy", "scipy", "fireworks", *self.engine.packages):
            with suppress(PackageNotFoundError):
                versions[package] = version(package)
        if self._program_versions is not None:
            versions |= self._program_versions
            if not history or history[-1]["versions"] != versions:
                where = {"host": gethostname(), "platform": platform.platform()}
                history.append({"first_step": step + 1, "versions": versions} | where)
        write_json(path, {"plan": self.rung.model_dump(), "provenance": history})
        with suppress(DatabaseError):
            self.store.update_rung(self.id, provenance=history)


def _counts(commit: Commit) -> dict[str, Any]:
    return {"steps": commit.step, "frames": commit.frames, "wall_time_s": commit.wall_seconds}
