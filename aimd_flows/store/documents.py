"""The collections of campaigns and of their jobs. docs/architecture.md lists their fields.

A ladder's jobs, its rungs, have a collection of their own, whose fields users query.
"""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from pymongo import UpdateOne
from pymongo.database import Database

from aimd_flows.errors import InputError, RunError
from aimd_flows.spec.blocks import suggestion
from aimd_flows.spec.campaign import CampaignSpec
from aimd_flows.spec.engine_files import reference, with_files
from aimd_flows.spec.names import stored_name
from aimd_flows.store.campaign_folder import stored_form
from aimd_flows.store.home import (
    CAMPAIGN_SCHEMA,
    CHECKPOINT,
    HOME_VARIABLE,
    SCHEMA_VERSION,
    STUDIES,
    Home,
    files_read_in,
    readable,
)
from aimd_flows.store.leases import is_leased

Document = dict[str, Any]
RUNGS, JOBS = "rungs", "jobs"
#: The state of a job that its study no longer counts.
SUPERSEDED = "superseded"
#: Those whose ids begin with their campaign's.
BY_CAMPAIGN = ("curves", "analyses", "decisions", "studies", JOBS, RUNGS)
RUNG_ORDER = [("campaign", 1), ("order", 1)]
_ATOMS = ("spec.structure.content", "spec.studies.structure.content")


class Store:
    def __init__(self, database: Database, home: Home) -> None:
        self.database, self.home = database, home

    def add_campaign(self, spec: CampaignSpec) -> None:
        """Safe to repeat, which notes where the home folder is now."""
        self.database.rungs.create_index(RUNG_ORDER)
        self.database.rungs.create_index("campaign_id")
        self.database.rungs.create_index("state")
        if spec.studies:
            self.database.jobs.create_index("campaign_id")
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

    def hold_rungs(self, campaign_id: str) -> None:
        """While their potential is learned, they have no fireworks."""
        self.database.campaigns.update_one({"_id": campaign_id}, {"$set": {"edition": None}})

    def release_rungs(self, campaign_id: str, potential: str, edition: str) -> None:
        changes = {"potential": potential, "edition": edition}
        self.database.campaigns.update_one({"_id": campaign_id}, {"$set": changes})

    def rungs_edition(self, campaign_id: str) -> str | None:
        """What its rungs' fireworks must be marked with. None: they are held. "": never held."""
        found = self.database.campaigns.find_one({"_id": campaign_id}, ["edition"]) or {}
        return found.get("edition", "")

    def remove_rung(self, identifier: str) -> None:
        for collection in BY_CAMPAIGN:
            self.database[collection].delete_one({"_id": identifier})

    def remove_campaign(self, campaign_id: str) -> None:
        for collection in BY_CAMPAIGN:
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

    def engines_of(self, campaign_ids: Iterable[str]) -> list[str]:
        """The engines that these campaigns still need."""
        unfinished = {"campaign_id": {"$in": list(campaign_ids)}, "state": {"$ne": "completed"}}
        names = self.database.rungs.distinct("engine", unfinished)
        names += self.database.jobs.distinct("engine", unfinished)
        active = {"_id": {"$in": self.database.rungs.distinct("campaign_id", unfinished)}}
        return names + self.database.campaigns.distinct("spec.engine.teacher.name", active)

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
        found = self.database.campaigns.find({}, dict.fromkeys(_ATOMS, 0))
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

    def jobs(self, query: Mapping[str, Any], fields: Iterable[str] | None = None) -> list[Document]:
        """Of every kind of study, rungs first."""
        wanted = None if fields is None else ["schema", *fields]
        found = self.database.jobs.find(query, wanted, sort=RUNG_ORDER)
        return self.rungs(query, fields) + [readable(job, f"Job {job['_id']}") for job in found]

    def job(self, identifier: str) -> Document:
        if collection_of(identifier) == RUNGS:
            return self.rung(identifier)
        if found := self.database.jobs.find_one({"_id": identifier}):
            return readable(found, f"Job {identifier}")
        raise InputError(f"There is no job {identifier!r} in this database.")

    def update_job(self, identifier: str, **fields: Any) -> None:
        changes = {"$set": fields | {"updated": now()}}
        self.database[collection_of(identifier)].update_one({"_id": identifier}, changes)

    def insert_rungs(self, documents: Mapping[str, Document]) -> None:
        """By id, in one request. Those that are there already are left alone."""
        new = [
            UpdateOne({"_id": x}, {"$setOnInsert": d}, upsert=True) for x, d in documents.items()
        ]
        if new:
            self.database.rungs.bulk_write(new)

    def update_rungs(self, fields: Mapping[str, Document]) -> None:
        """By id, in one request."""
        stamp = {"updated": now()}
        if updates := [UpdateOne({"_id": x}, {"$set": new | stamp}) for x, new in fields.items()]:
            self.database.rungs.bulk_write(updates)

    def curves(self, identifier: str) -> Document:
        found = self.database.curves.find_one({"_id": identifier})
        return readable(found, f"The curves of {identifier}") if found else {}

    def save_analysis(self, identifier: str, found: Document, curves: Document) -> None:
        self.save("analyses", identifier, {"curves": curves})
        self.update_job(identifier, analysis=found)

    def save(self, collection: str, identifier: str, content: Document) -> None:
        changes = {"$set": content | {"schema": SCHEMA_VERSION}}
        self.database[collection].update_one({"_id": identifier}, changes, upsert=True)

    def analysed_curves(self, identifier: str) -> Document:
        found = self.database.analyses.find_one({"_id": identifier})
        return readable(found, f"The analysis of {identifier}")["curves"] if found else {}

    def folder_of(self, rung: Document) -> Path:
        """Of a rung whose saved steps are to be read."""
        path = self.home_of(rung["campaign_id"]).job_path(rung["_id"])
        if rung["steps"] and not (path / CHECKPOINT).exists():
            raise InputError(
                f"rung: {rung['plan']['key']} has saved {rung['steps']} steps, but "
                f"{path / CHECKPOINT} is missing. Put the rung's folder back. Its averages are "
                "still in the database. With no folder at all, `aimd-flows retry` runs it anew."
            )
        return path

    def note_dead_workers(self) -> None:
        """Mark as interrupted the running jobs that nobody leases any more."""
        running = self.jobs({"state": "running"}, ["campaign_id", "turn"])
        homes = self.homes_of({job["campaign_id"] for job in running})
        for job in (job for job in running if job["campaign_id"] in homes):
            if not is_leased(homes[job["campaign_id"]].job_path(job["_id"])):
                same = {"_id": job["_id"], "state": "running", "turn": job.get("turn")}
                self.database[collection_of(job["_id"])].update_one(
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


def job_id(campaign_id: str, study: str, key: str) -> str:
    """Like a rung's, it is also the path of its folder."""
    return f"{campaign_id}/{STUDIES}/{study}/{key}"


def collection_of(identifier: str) -> str:
    return JOBS if identifier.count("/") > 1 else RUNGS


def now() -> datetime:
    return datetime.now(UTC)


def _campaign(document: Document) -> Document:
    """One that has not been migrated reads like the others."""
    readable(document, f"Campaign {document['_id']}", CAMPAIGN_SCHEMA)
    return document | {"spec": with_files(document["spec"], reference)}
