"""Enter a campaign's folder in the database. Documents that are there already are left alone."""

from collections.abc import Mapping

from aimd_flows.errors import RunError
from aimd_flows.spec.campaign import CampaignSpec
from aimd_flows.spec.rungs import Rung, first_rungs
from aimd_flows.store.documents import Store, rung_id
from aimd_flows.store.rung_file import read_rung_file
from aimd_flows.studies.ladder.results.decisions import add_decision
from aimd_flows.studies.ladder.results.documents import add_rungs, add_searched_rung


def register(store: Store, spec: CampaignSpec, seconds_per_step: Mapping[str, float]) -> None:
    """The plan in a rung's folder counts over the spec's: it may have been extended since."""

    def recorded(rung: Rung) -> dict:
        return read_rung_file(store.home.job_path(rung_id(spec.id, rung.key)))

    def as_run(rung: Rung) -> Rung:
        return Rung.model_validate(plan) if (plan := recorded(rung).get("plan")) else rung

    store.add_campaign(spec)
    rungs = [as_run(rung) for rung in first_rungs(spec)]
    add_rungs(store, spec, rungs, seconds_per_step)
    for rung in (rung for rung in rungs if rung.role):
        while decision := recorded(rung).get("decision"):
            previous = store.rung(rung_id(spec.id, rung.key))
            own = {"campaign_id": spec.id, "order": int(previous["order"])}
            add_decision(store, previous["_id"], decision | own)
            if decision["plan"] is None:
                break
            earlier, rung = rung, as_run(Rung.model_validate(decision["plan"]))
            if rung.index <= earlier.index:
                raise RunError(f"The decision after {earlier.key} leads back to {rung.key}.")
            add_searched_rung(store, spec, rung, previous)
