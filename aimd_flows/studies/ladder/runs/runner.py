"""Run one rung to its end, a segment at a time, from wherever its folder says that it is."""

import platform
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from socket import gethostname
from typing import Any

import numpy as np

from aimd_flows.engines.protocol import Checkpoint, Segment
from aimd_flows.engines.provenance import software_versions
from aimd_flows.engines.registry import engine_class, packages_of
from aimd_flows.engines.surrogate.guard import LeftTrustedRegion
from aimd_flows.errors import Interrupted, RunError
from aimd_flows.execution import machine
from aimd_flows.execution.outcomes import recording_the_outcome, retry_through_outages
from aimd_flows.execution.reporter import Reporter
from aimd_flows.spec.rungs import REPLICA, Conditions, Rung
from aimd_flows.store.documents import Store, rung_id
from aimd_flows.store.fencing import FencedStore
from aimd_flows.store.leases import Lease, leasing
from aimd_flows.store.rung_file import read_rung_file, update_rung_file
from aimd_flows.store.rung_folder import RungFolder
from aimd_flows.studies.ladder.results.summary import store_summary
from aimd_flows.studies.ladder.runs.concluding import conclude, counts, is_stored, prolonged
from aimd_flows.studies.ladder.runs.frozen_potential import AwaitsPotential, FrozenPotential
from aimd_flows.studies.ladder.runs.preparing import prepared_atoms
from aimd_flows.studies.ladder.runs.start import continuing_atoms, draw_first_velocities
from aimd_flows.studies.learning.setbacks import note_setback


def run_rung(store: Store, identifier: str, should_stop: Callable[[], bool]) -> Rung:
    """Safe to repeat: a rung that is complete, in its folder too, is left as it is."""
    campaign_id = identifier.partition("/")[0]
    with leasing(store.home_of(campaign_id).job_path(identifier)) as lease:
        document = store.rung(identifier)
        rung = Rung.model_validate(document["plan"])
        if document["state"] == "completed":
            with suppress(RunError):
                if is_stored(document, RungFolder(lease.path).last_commit()):
                    return rung
        if store.stopped([campaign_id]):
            store.update_job(identifier, state="interrupted")
            raise Interrupted("The campaign is stopped.")
        worker = machine.this_worker()
        fenced = FencedStore(
            store, identifier, lease, state="running", error=None, live=None, worker=worker
        )
        with recording_the_outcome(fenced, identifier, lease, should_stop):
            _Runner(fenced, identifier, lease, should_stop).run()
    return rung


class _Runner:
    def __init__(
        self, store: Store, identifier: str, lease: Lease, should_stop: Callable[[], bool]
    ) -> None:
        document = store.rung(identifier)
        self.store, self.id, self.lease = store, identifier, lease
        # The folder is the record: the database may have been restored from an older copy.
        self.rung = Rung.model_validate(read_rung_file(lease.path).get("plan") or document["plan"])
        self._reported_steps = document["steps"]
        self._notes: list[str] = []  # for the next commit
        campaign = store.home_of(document["campaign_id"]).spec(document["campaign_id"])
        self.spec = self.rung.own_spec(campaign)
        self.folder, self.resources = RungFolder(lease.path), machine.share(1)
        self._frozen, self._revision = None, len(campaign.earlier)
        if campaign.ladders_study:
            self._frozen = FrozenPotential(campaign, lease.folder.parent)
        self._settings = self._engine_settings()
        self.engine = engine_class(self._settings["name"])(self._settings, self.resources)
        self.reporter = Reporter(store, identifier, self._summarise)
        self.should_stop = lambda: should_stop() or self.reporter.halted.is_set()
        self._program_versions: dict[str, str] | None = None  # known after the first segment
        self._first_timed: tuple[float, float] | None = None  # step and clock

    def run(self) -> None:
        if self._reported_steps:
            self.folder.require_checkpoint()
        commit = self.folder.last_commit()
        if aside := self.folder.discard_uncommitted(keep=commit.step < self._reported_steps):
            self._notes.append(
                f"Steps that no checkpoint covered were run anew, and kept in {aside}"
            )
        try:
            with self.reporter:
                self.reporter.tell(saved=bool(commit.step), **counts(commit))
                self._record_plan(commit.step)
                if commit.step < self.rung.steps:
                    self._advance(self.folder.checkpoint() if commit.step else self._start())
                while self._prolong():
                    self._advance(self.folder.checkpoint())
        except Interrupted, RunError:
            self._report_saved_steps()
            raise
        retry_through_outages(
            lambda: conclude(self.store, self.spec, self.rung, self.folder), self.should_stop
        )

    def _engine_settings(self) -> dict[str, Any]:
        if self._frozen is None:
            return self.spec.engine
        if (digest := self._frozen.digest()) is None:
            raise AwaitsPotential
        if (begun_on := read_rung_file(self.lease.path).get("potential", digest)) != digest:
            self.store.update_job(self.id, potential=begun_on)  # so that it is set aside
            raise AwaitsPotential
        return self._frozen.put_in(self.spec.engine, digest)

    def _summarise(self) -> None:
        store_summary(self.store, self.spec, self.rung, self.folder, final=False)

    def _report_saved_steps(self) -> None:
        with suppress(Exception):  # whatever ended the rung matters more
            self.folder.require_checkpoint()
            self.store.update_job(self.id, **counts(self.folder.last_commit()))
            self._summarise()

    def _prolong(self) -> bool:
        dynamics, atoms = self.spec.dynamics, self.spec.structure.atoms
        if not dynamics.target_errors:
            return False
        if longer := prolonged(self.rung, dynamics, self.folder.series(), atoms):
            self.rung = longer
            self._record_plan(self.folder.last_commit().step)
        return longer is not None

    def _start(self) -> Checkpoint:
        if self.rung.parent is None:
            return Checkpoint(prepared_atoms(self.spec, self.rung, self.should_stop))
        known = self.store.rung(rung_id(self.spec.id, self.rung.parent))
        if known["state"] != "completed":
            raise Interrupted(f"Its parent, {self.rung.parent}, has been extended and goes first.")
        parent = RungFolder(self.lease.folder.with_name(self.rung.parent)).checkpoint()
        if parent.step < known["planned_steps"]:
            raise RunError(f"Its parent, {self.rung.parent}, has not finished.")
        update_rung_file(self.lease.path, parent_step=parent.step)
        atoms = continuing_atoms(parent.atoms, self.rung)
        if self.rung.role == REPLICA:
            rng = np.random.default_rng(self.rung.seed)
            draw_first_velocities(atoms, self.spec, self.rung, rng)
        if self.rung.role == REPLICA or Rung(**known["plan"]).revision != self.rung.revision:
            return Checkpoint(atoms)
        return Checkpoint(atoms, 0, parent.state, parent.folder)

    def _advance(self, checkpoint: Checkpoint) -> None:
        stages = self.rung.stages(self.spec.dynamics)
        estimate = self.engine.estimate(checkpoint.atoms, stages[-1][1])
        machine.require_memory(estimate, self.resources, len(checkpoint.atoms))
        interval = machine.checkpoint_seconds() or self.engine.segment_seconds
        began = time.monotonic()
        for last_step, conditions in stages:
            while checkpoint.step < last_step:
                if self.should_stop():
                    raise Interrupted(f"Stopped after step {checkpoint.step}.")
                segment = self._segment(checkpoint, conditions, last_step, interval)
                self.lease.require()
                if segment.versions != self._program_versions:
                    self._program_versions = segment.versions
                    self._record_plan(checkpoint.step)
                now = time.monotonic()
                segment = replace(segment, notes=[*self._notes, *segment.notes])
                commit, self._notes = self.folder.commit(segment, now - began), []
                checkpoint, began, self._first_timed = segment.checkpoint, now, None
                self.reporter.tell(saved=True, live=None, **counts(commit))

    def _segment(
        self, start: Checkpoint, conditions: Conditions, last_step: int, seconds: float
    ) -> Segment:
        if self._frozen and self._frozen.digest() != self._settings["digest"]:
            raise AwaitsPotential
        steps, folder = last_step - start.step, self.folder.path
        try:
            return self.engine.advance(
                start, conditions, steps, folder, self._report_step, self.should_stop, seconds
            )
        except LeftTrustedRegion as left:
            assert self._frozen is not None
            self.lease.require()
            path = self._frozen.setback_path(self._settings["digest"])
            note_setback(path, self.rung.key, self._revision, left.visit, conditions)
            raise AwaitsPotential from None

    def _report_step(self, row: dict[str, float]) -> None:
        now = time.monotonic()
        first_step, first_clock = self._first_timed = self._first_timed or (row["step"], now)
        live = {name: float(value) for name, value in row.items() if value == value}
        live |= {"step": int(row["step"]), "timed_s": now - first_clock}
        self.reporter.tell(live=live | {"timed_steps": row["step"] - first_step})

    def _record_plan(self, step: int) -> None:
        """With the software that takes the steps after `step`, if that has changed."""
        earlier = read_rung_file(self.folder.path).get("provenance", [])
        history = [entry for entry in earlier if entry["first_step"] <= step]
        if self._program_versions is not None:
            versions = software_versions(packages_of(self._settings)) | self._program_versions
            if not history or history[-1]["versions"] != versions:
                where = {"host": gethostname(), "platform": platform.platform()}
                history.append({"first_step": step + 1, "versions": versions} | where)
        record: dict[str, Any] = {"plan": self.rung.model_dump(), "provenance": history}
        if self._frozen:
            record["potential"] = self._settings["digest"]
        update_rung_file(self.folder.path, error=None, **record)
        self.reporter.tell(planned_steps=self.rung.steps, **record)
