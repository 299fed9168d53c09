"""The firetask. Its full name is stored in databases, so it must stay importable from here."""

from threading import Event
from typing import Any

from fireworks import FiretaskBase, Firework, explicit_serialize

from aimd_flows.store.documents import Store
from aimd_flows.store.home import Home

#: Set by a worker to have the rung in hand save a checkpoint and stop.
stop_requested = Event()


@explicit_serialize
class RunRung(FiretaskBase):
    """Runs the rung that the firework's `rung_id` names, in the launchpad's own database."""

    def run_task(self, fw_spec: dict[str, Any]) -> None:
        from aimd_flows.flows.rung import run_rung  # `lpad` loads this module, and needs no engine

        store = Store(self.launchpad.db, Home.locate())
        run_rung(store, fw_spec["rung_id"], stop_requested.is_set)


def rung_firework(identifier: str, parent: Firework | None) -> Firework:
    spec = {"rung_id": identifier, "_add_launchpad_and_fw_id": True}
    return Firework(RunRung(), spec=spec, name=identifier, parents=[parent] if parent else None)
