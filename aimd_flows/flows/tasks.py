"""Firetasks whose full names databases store, so that they must stay importable from here.

Version 0.1.0 queued rungs as `RunRung` and `Steer`. New ones are `execution.workflow.RunJob`.
"""

import json
from dataclasses import asdict
from typing import Any

from fireworks import FiretaskBase, Firework, explicit_serialize

from aimd_flows.analysis.options import Options
from aimd_flows.execution.workflow import reconcile, stop_requested
from aimd_flows.store.documents import Store
from aimd_flows.store.home import Home
from aimd_flows.studies.ladder.driver import continue_search


@explicit_serialize
class RunRung(FiretaskBase):
    """Runs the rung that the firework's `rung_id` names, in the launchpad's own database."""

    def run_task(self, fw_spec: dict[str, Any]) -> None:
        from aimd_flows.studies.ladder.runs.runner import run_rung  # `lpad` needs no engine

        store = Store(self.launchpad.db, Home.locate())
        run_rung(store, fw_spec["rung_id"], stop_requested.is_set)


@explicit_serialize
class Steer(FiretaskBase):
    """Adds the next rung of a search and its firework, unless an earlier launch has."""

    def run_task(self, fw_spec: dict[str, Any]) -> None:
        store, identifier = Store(self.launchpad.db, Home.locate()), fw_spec["rung_id"]
        continue_search(store, identifier, stop_requested.is_set)
        reconcile(store, self.launchpad, identifier.partition("/")[0])


@explicit_serialize
class AnalyseRung(FiretaskBase):
    """Analyses a stored rung again. Given an engine, it first computes some eigenvalues."""

    required_params = ["rung_id", "options", "level_frames", "engine"]

    def run_task(self, fw_spec: dict[str, Any]) -> None:
        from aimd_flows.studies.ladder.results.reanalysis import reanalyse

        store, options = Store(self.launchpad.db, Home.locate()), Options(**self["options"])
        reanalyse(store, self["rung_id"], options, self["level_frames"], json.loads(self["engine"]))


def analysis_firework(
    identifier: str, options: Options, level_frames: int, engine: dict[str, Any] | None
) -> Firework:
    # As text, since FireWorks would turn some of a user's strings into dates.
    settings = {"options": asdict(options), "engine": json.dumps(engine)}
    task = AnalyseRung(rung_id=identifier, level_frames=level_frames, **settings)
    return Firework(task, spec={"_add_launchpad_and_fw_id": True}, name=f"analysis of {identifier}")
