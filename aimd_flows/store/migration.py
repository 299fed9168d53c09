"""Bring campaigns of format 1, whose specs hold their engines' files, to the present format."""

from contextlib import suppress

from pymongo.errors import PyMongoError

from aimd_flows.errors import InputError, RunError
from aimd_flows.spec.campaign import CampaignSpec
from aimd_flows.spec.revision import continues
from aimd_flows.store.campaign_folder import keep_files, upgrade_campaign
from aimd_flows.store.documents import Store
from aimd_flows.store.home import SCHEMA_VERSION, read_spec

_SOME = {"$exists": True, "$ne": {}}
_HOLDS_FILES = {
    "schema": SCHEMA_VERSION,
    "$or": [{"spec.engine.files": _SOME}, {"spec.prepare.engine.files": _SOME}],
}
_PATIENCE_SECONDS = 2.0


def migrate(store: Store) -> None:
    """Format 1 stays readable, so what cannot be changed now is left for the next command."""
    for campaign_id in store.database.campaigns.distinct("_id", _HOLDS_FILES):
        if store.home.campaign_file(campaign_id).exists():
            with (
                suppress(InputError, RunError, OSError, PyMongoError),
                store.home.campaigns_lock().acquire(_PATIENCE_SECONDS),
            ):
                _migrate(store, campaign_id)


def _migrate(store: Store, campaign_id: str) -> None:
    """The document changes last, so a kill leaves it to do again, and the files in two places."""
    store.note_dead_workers()
    if store.rungs({"campaign_id": campaign_id, "state": "running"}, []):
        return  # its worker may be of the earlier version
    document = store.database.campaigns.find_one({"_id": campaign_id} | _HOLDS_FILES)
    if document is None:
        return
    path = store.home.campaign_file(campaign_id)
    keep_files(path.parent, document["spec"])
    upgrade_campaign(path.parent)
    known, recorded = CampaignSpec(**document["spec"]), read_spec(path, with_contents=False)
    # The folder is ahead if a revision was too large for the document.
    store.replace_spec(recorded if continues(known, recorded) else known)
