"""What a campaign no longer counts goes into its `failed/` folder, and is never deleted."""

import re
from itertools import count
from pathlib import Path

from bson import json_util

from aimd_flows.store.documents import BY_CAMPAIGN, Store
from aimd_flows.store.home import FAILED, Home, replacing

DOCUMENTS = "documents.json"
_COLLECTIONS = ("campaigns", *BY_CAMPAIGN)


def free_place(home: Home, campaign_id: str, name: str) -> Path:
    """`failed/NAME.N`, which does not exist yet."""
    aside = home.folder("campaigns", campaign_id, FAILED)
    return next(path for n in count(1) if not (path := aside / f"{name}.{n}").exists())


def save_documents(store: Store, identifier: str) -> Path:
    """Write what the database holds of a rung, or of a whole campaign, to a file."""
    campaign_id, _, key = identifier.partition("/")
    own = {"_id": re.compile(f"^{re.escape(identifier)}(/|$)")}
    documents = {name: list(store.database[name].find(own)) for name in _COLLECTIONS}
    folder = free_place(store.home, campaign_id, key or "database")
    folder.mkdir()
    with replacing(folder / DOCUMENTS) as file:
        file.write(json_util.dumps(documents).encode())
    return folder / DOCUMENTS
