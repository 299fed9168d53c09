"""A fencing token for each launch of a job, stored as `turn`. A later one shuts out its writes."""

from typing import Any

from pymongo.errors import DuplicateKeyError

from aimd_flows.errors import Superseded
from aimd_flows.store.documents import Document, Store, collection_of, now
from aimd_flows.store.home import SCHEMA_VERSION
from aimd_flows.store.leases import Lease


class FencedStore(Store):
    """A store that writes to one job, for as long as `lease` is held."""

    def __init__(self, store: Store, identifier: str, lease: Lease, **fields: Any) -> None:
        """Takes the next token, setting these fields of the job as it does."""
        super().__init__(store.database, store.home)
        self._jobs = self.database[collection_of(identifier)]
        self._lease, begun = lease, False
        while not begun:
            last = self.job(identifier).get("turn")
            lease.require()  # after the reading, so that nobody's later token can be overtaken
            self._number = (last or 0) + 1
            changes = fields | {"turn": self._number, "updated": now()}
            unchanged = {"_id": identifier, "turn": last}
            begun = bool(self._jobs.update_one(unchanged, {"$set": changes}).matched_count)

    def update_job(self, identifier: str, **fields: Any) -> None:
        self._lease.require()
        ours, changes = {"_id": identifier, "turn": self._number}, fields | {"updated": now()}
        if not self._jobs.update_one(ours, {"$set": changes}).matched_count:
            raise Superseded(f"Another worker has taken over {identifier}.")

    def save(self, collection: str, identifier: str, content: Document) -> None:
        self._lease.require()
        not_later = {"_id": identifier, "turn": {"$not": {"$gt": self._number}}}
        changes = content | {"schema": SCHEMA_VERSION, "turn": self._number}
        try:
            self.database[collection].update_one(not_later, {"$set": changes}, upsert=True)
        except DuplicateKeyError:
            raise Superseded(f"Another worker has taken over {identifier}.") from None
