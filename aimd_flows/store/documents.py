"""The collections of campaigns, rungs and their curves. docs/architecture.md lists their fields."""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from pymongo import UpdateOne
from pymongo.database import Database

from aimd_flows.engines.registry import theory_of
from aimd_flows.errors import InputError, RunError
from aimd_flows.spec.blocks import suggestion
from aimd_flows.spec.campaign import MOST_RUNGS, CampaignSpec
from aimd_flows.spec.engine_files import reference, with_files
from aimd_flows.spec.names import stored_name
from aimd_flows.spec.rungs import Rung
from aimd_flows.store.campaign_folder import stored_form
from aimd_flows.store.home import (
    CAMPAIGN_SCHEMA,
    CHECKPOINT,
    HOME_VARIABLE,
    SCHEMA_VERSION,
    Home,
    files_read_in,
    readable,
)
from aimd_flows.store.leases import is_leased

Document = dict[str, Any]
RUNG_ORDER = [("campaign", 1), ("order", 1)]


class Store:
    def __init__(self, database: Database, home: Home) -> None:
        self.database, self.home = database, home

    def add_campaign(self, spec: CampaignSpec) -> None:
        """Safe to repeat, which notes where the home folder is now."""
        self.database.rungs.create_index(RUNG_ORDER)
        self.database.rungs.create_index("campaign_id")
        self.database.rungs.create_index("state")
        new = stored_form(spec) | {"name": spec.name}
        self.database.campaigns.update_one(
            {"_id": spec.id},
            {"$setOnInsert": new | {"created": now()}, "$set": {"home": str(self.home.path)}},
            upsert=True,
        )

    def replace_spec(self, spec: CampaignSpec) -> None:
        """Its files must be in the campaign's folder already."""
        self.database.campaigns.update_one({"_id": spec.id}, {"$set": stored_form(spec)})

    def set_stopped(self, campaign_id: str, stopped: bool) -> None:
        self.database.campaigns.update_one({"_id": campaign_id}, {"$set": {"stopped": stopped}})

    def stopped(self, campaign_ids: Iterable[str]) -> set[str]:
        among = {"_id": {"$in": list(campaign_ids)}, "stopped": True}
        return set(self.database.campaigns.distinct("_id", among))

    def remove_campaign(self, campaign_id: str) -> None:
        for collection in ("curves", "analyses", "decisions", "rungs"):
            self.database[collection].delete_many(
                {"_id": re.compile(f"^{re.escape(campaign_id)}/")}
            )
        self.database.campaigns.delete_one({"_id": campaign_id})

    def add_imported_campaign(self, spec: CampaignSpec, origin: str) -> None:
        """`origin` says how the run began. Its spec is replaced, since the run may have grown."""
        self.add_campaign(spec)
        self.database.campaigns.update_one(
            {"_id": spec.id}, {"$set": stored_form(spec) | {"origin": origin}}
        )

    def find_imported(self, origin: str) -> list[Document]:
        found = self.database.campaigns.find({"origin": origin})
        return [_campaign(document) for document in found]

    def imported_ids(self) -> list[str]:
        return self.database.campaigns.distinct("_id", {"origin": {"$exists": True}})

    def add_rungs(
        self, spec: CampaignSpec, rungs: list[Rung], seconds_per_step: Mapping[str, float]
    ) -> None:
        """Add those of a campaign's rungs that are not there yet."""
        self.database.rungs.bulk_write(
            [_insertion(spec, rung, seconds_per_step.get(rung.key, 0.0)) for rung in rungs]
        )

    def add_searched_rung(self, spec: CampaignSpec, rung: Rung, previous: Document) -> None:
        self.add_rungs(spec, [rung], {rung.key: previous["estimated_seconds_per_step"]})

    def reset_rung(self, spec: CampaignSpec, rung: Rung, old: Document, **fields: Any) -> None:
        """As if it had never run."""
        self.update_rung(old["_id"], **self.fields_to_reset(spec, rung, old) | fields)

    def fields_to_reset(self, spec: CampaignSpec, rung: Rung, old: Document) -> Document:
        """Drop a rung's curves, and give the fields of one that has never run."""
        if old["steps"]:
            for collection in ("curves", "analyses"):
                self.database[collection].delete_one({"_id": old["_id"]})
        return _new_rung(spec, rung, old["estimated_seconds_per_step"]) | {"tries": None}

    def engines_of(self, campaign_ids: Iterable[str]) -> list[str]:
        """The engines that these campaigns still need."""
        unfinished = {"campaign_id": {"$in": list(campaign_ids)}, "state": {"$ne": "completed"}}
        names = self.database.rungs.distinct("engine", unfinished)
        taught = {"_id": {"$in": self.database.rungs.distinct("campaign_id", unfinished)}}
        return names + self.database.campaigns.distinct("spec.engine.teacher.name", taught)

    def find_campaign(self, campaign_id: str) -> Document | None:
        found = self.database.campaigns.find_one({"_id": campaign_id})
        return _campaign(found) if found else None

    def campaign(self, name: str) -> Document:
        """By its name, or else by its folder's, or else by a name that looks the same."""
        campaigns, name = self.database.campaigns, str(name)
        found = campaigns.find_one({"name": name}) or campaigns.find_one({"_id": name})
        found = found or campaigns.find_one({"name": stored_name(name, self.names())})
        if found is None:
            raise InputError(f"campaign: none is called {name!r}. {suggestion(name, self.names())}")
        return _campaign(found)

    def names(self) -> list[str]:
        return self.database.campaigns.distinct("name")

    def campaigns(self) -> list[Document]:
        """Without the atoms of any structure file."""
        found = self.database.campaigns.find({}, {"spec.structure.content": 0})
        return sorted(map(_campaign, found), key=lambda campaign: campaign["name"])

    def spec_with_files(self, campaign: Document) -> Document:
        """Its spec with the text of its engine's files, or their digests if those are not found."""
        spec = (self.database.campaigns.find_one({"_id": campaign["_id"]}) or campaign)["spec"]
        with suppress(InputError, RunError, OSError):
            folder = self.home_of(campaign["_id"]).campaign_folder(campaign["_id"])
            return files_read_in(spec, folder)
        return spec

    def home_of(self, campaign_id: str) -> Home:
        """This home if it holds the campaign's files, or else the one it was submitted from."""
        if self.home.campaign_file(campaign_id).exists():
            return self.home
        if other := self.other_home_of(campaign_id):
            return other
        recorded = self._recorded_home(campaign_id)
        raise InputError(
            f"home: the files of campaign {campaign_id} were in {recorded.path}, and are not "
            f"found. Say where they are with --home or {HOME_VARIABLE}, or start anew under "
            "another name."
        )

    def other_home_of(self, campaign_id: str) -> Home | None:
        """The home that a campaign was submitted from, if that is another and still holds it."""
        home = self._recorded_home(campaign_id)
        return home if home != self.home and home.campaign_file(campaign_id).exists() else None

    def _recorded_home(self, campaign_id: str) -> Home:
        found = self.database.campaigns.find_one({"_id": campaign_id}, ["home"]) or {}
        return Home.locate(found.get("home", self.home.path))

    def require_own(self, campaign_id: str) -> None:
        """For a command that changes a campaign's files, which it may do only in its own home."""
        if (home := self.home_of(campaign_id)) != self.home:
            raise InputError(
                f"home: the files of campaign {campaign_id} are in {home.path}, and not in "
                f"{self.home.path}. To change them, name that folder with --home."
            )

    def rungs(
        self, query: Mapping[str, Any], fields: Iterable[str] | None = None, **paging: Any
    ) -> list[Document]:
        """Whole, or only these fields. `paging` may give `sort`, `skip` and `limit`."""
        wanted = None if fields is None else ["schema", *fields]
        found = self.database.rungs.find(query, wanted, **{"sort": RUNG_ORDER} | paging)
        return [readable(document, f"Rung {document['_id']}") for document in found]

    def rung(self, identifier: str) -> Document:
        if found := self.rungs({"_id": identifier}):
            return found[0]
        campaign_id, _, key = identifier.partition("/")
        keys = self.database.rungs.distinct("plan.key", {"campaign_id": campaign_id})
        raise InputError(f"rung: {campaign_id} has no {key!r}. {suggestion(key, keys)}")

    def update_rung(self, identifier: str, **fields: Any) -> None:
        self.database.rungs.update_one({"_id": identifier}, {"$set": fields | {"updated": now()}})

    def update_rungs(self, fields: Mapping[str, Document]) -> None:
        """By id, in one request."""
        stamp = {"updated": now()}
        if updates := [UpdateOne({"_id": x}, {"$set": new | stamp}) for x, new in fields.items()]:
            self.database.rungs.bulk_write(updates)

    def save_summary(
        self, identifier: str, rung: Rung, summary: Document, curves: Document
    ) -> None:
        self._save("curves", identifier, curves)
        self.update_rung(identifier, summary=summary, located_at=_located_at(rung, summary))

    def curves(self, identifier: str) -> Document:
        found = self.database.curves.find_one({"_id": identifier})
        return readable(found, f"The curves of {identifier}") if found else {}

    def save_analysis(self, identifier: str, found: Document, curves: Document) -> None:
        self._save("analyses", identifier, {"curves": curves})
        self.update_rung(identifier, analysis=found)

    def _save(self, collection: str, identifier: str, content: Document) -> None:
        changes = {"$set": content | {"schema": SCHEMA_VERSION}}
        self.database[collection].update_one({"_id": identifier}, changes, upsert=True)

    def analysed_curves(self, identifier: str) -> Document:
        found = self.database.analyses.find_one({"_id": identifier})
        return readable(found, f"The analysis of {identifier}")["curves"] if found else {}

    def folder_of(self, rung: Document) -> Path:
        """Of a rung whose saved steps are to be read."""
        path = self.home_of(rung["campaign_id"]).rung_path(rung["_id"])
        if rung["steps"] and not (path / CHECKPOINT).exists():
            raise InputError(
                f"rung: {rung['plan']['key']} has saved {rung['steps']} steps, but "
                f"{path / CHECKPOINT} is missing. Put the rung's folder back. Its averages are "
                "still in the database. With no folder at all, `aimd-flows retry` runs it anew."
            )
        return path

    def note_dead_workers(self) -> None:
        """Mark as interrupted the running rungs that nobody leases any more."""
        running = self.rungs({"state": "running"}, ["campaign_id", "turn"])
        homes = self.homes_of({rung["campaign_id"] for rung in running})
        for rung in (rung for rung in running if rung["campaign_id"] in homes):
            if not is_leased(homes[rung["campaign_id"]].rung_path(rung["_id"])):
                same = {"_id": rung["_id"], "state": "running", "turn": rung.get("turn")}
                self.database.rungs.update_one(
                    same, {"$set": {"state": "interrupted", "live": None}}
                )

    def homes_of(self, campaign_ids: Iterable[str]) -> dict[str, Home]:
        """The homes of those campaigns whose files can be reached from here."""
        homes = {}
        for campaign_id in campaign_ids:
            try:
                homes[campaign_id] = self.home_of(campaign_id)
            except InputError:
                continue
        return homes


def rung_id(campaign_id: str, key: str) -> str:
    return f"{campaign_id}/{key}"


def now() -> datetime:
    return datetime.now(UTC)


def _campaign(document: Document) -> Document:
    """One that has not been migrated reads like the others."""
    readable(document, f"Campaign {document['_id']}", CAMPAIGN_SCHEMA)
    return document | {"spec": with_files(document["spec"], reference)}


def _insertion(spec: CampaignSpec, rung: Rung, seconds_per_step: float) -> UpdateOne:
    new = _new_rung(spec, rung, seconds_per_step)
    return UpdateOne({"_id": rung_id(spec.id, rung.key)}, {"$setOnInsert": new}, upsert=True)


def _new_rung(spec: CampaignSpec, rung: Rung, seconds_per_step: float) -> Document:
    # Its whole part is the ladder's, and adding rungs or ladders moves no other rung.
    order = (rung.replica - 1) * MOST_RUNGS + spec.ladder_places[rung.ladder]
    summary = {"averages": {}, "production_ps": 0.0, "too_short": True, "warnings": []}
    return {
        "schema": SCHEMA_VERSION,
        "campaign": spec.name,
        "campaign_id": spec.id,
        "order": order + rung.index / (MOST_RUNGS + 1),
        "plan": rung.model_dump(),
        "engine": spec.engine["name"],
        "theory": theory_of(spec.engine["name"]),
        "elements": spec.structure.elements,
        "atoms": rung.exploring_atoms or spec.structure.atoms,
        "state": "waiting",
        "error": None,
        "extended": False,
        "planned_steps": rung.steps,
        "steps": 0,
        "frames": 0,
        "wall_time_s": 0.0,
        "estimated_seconds_per_step": seconds_per_step,
        "worker": None,
        "live": None,
        "summary": summary,
        "analysis": None,
        "located_at": _located_at(rung, summary),
        "provenance": [],
        "updated": now(),
    }


def _located_at(rung: Rung, summary: Document) -> dict[str, float | None]:
    """What range filters compare: the target of what a rung holds fixed, the mean of the rest."""
    held = {
        "temperature": None if rung.ensemble in ("nve", "nph") else rung.point.temperature_K,
        "pressure": rung.point.pressure_GPa,
        "density": rung.point.density_g_cm3,
        "gap": None,
    }
    return {
        name: summary["averages"].get(name, {}).get("mean") if target is None else target
        for name, target in held.items()
    }
