"""A worker's turn at a rung in the database. A later turn shuts out its writes."""

from typing import Any

from pymongo.errors import DuplicateKeyError

from aimd_flows.errors import Superseded
from aimd_flows.store.documents import Document, Store, now
from aimd_flows.store.home import SCHEMA_VERSION
from aimd_flows.store.leases import Lease


class FencedStore(Store):
    """A store that writes to one rung, for as long as `lease` is held."""

    def __init__(self, store: Store, identifier: str, lease: Lease, **fields: Any) -> None:
        """Begins the turn, setting these fields of the rung as it does."""
        super().__init__(store.database, store.home)
        self._claim, begun = lease, False
        while not begun:
            last = self.rung(identifier).get("turn")
            lease.require()  # after the reading, so that nobody's later turn can be overtaken
            self._number = (last or 0) + 1
            changes = fields | {"turn": self._number, "updated": now()}
            unchanged = {"_id": identifier, "turn": last}
            begun = bool(self.database.rungs.update_one(unchanged, {"$set": changes}).matched_count)

    def update_rung(self, identifier: str, **fields: Any) -> None:
        self._claim.require()
        ours, changes = {"_id": identifier, "turn": self._number}, fields | {"updated": now()}
        if not self.database.rungs.update_one(ours, {"$set": changes}).matched_count:
            raise Superseded(f"Another worker has taken over {identifier}.")

    def _save(self, collection: str, identifier: str, content: Document) -> None:
        self._claim.require()
        not_later = {"_id": identifier, "turn": {"$not": {"$gt": self._number}}}
        changes = content | {"schema": SCHEMA_VERSION, "turn": self._number}
        try:
            self.database[collection].update_one(not_later, {"$set": changes}, upsert=True)
        except DuplicateKeyError:
            raise Superseded(f"Another worker has taken over {identifier}.") from None
