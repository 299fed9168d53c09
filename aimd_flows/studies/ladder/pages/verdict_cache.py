"""Verdicts and their figures, worked out beside the requests and kept until the rungs change."""

import logging
from collections.abc import Hashable, Sequence
from threading import Condition, Thread
from typing import NamedTuple

from aimd_flows.store.connection import DatabaseError
from aimd_flows.store.documents import Document, Store
from aimd_flows.store.progress import Standing
from aimd_flows.studies.ladder.pages.campaign import (
    TREE_FIELDS,
    Figures,
    campaign_sources,
    finding_figures,
)
from aimd_flows.studies.ladder.pages.sources import Sources
from aimd_flows.studies.ladder.results.decisions import decision_counts
from aimd_flows.studies.ladder.results.transitions import Findings, findings_of

_PATIENCE_SECONDS = 0.2


class Latest(NamedTuple):
    findings: Findings | None
    note: str | None  # why it is missing or out of date
    sources: Sources = Sources([])  # of the rungs behind them
    figures: Figures = Figures([], [])


class VerdictCache:
    def __init__(self) -> None:
        self._changed = Condition()
        self._done: dict[str, tuple[Hashable, Latest]] = {}
        self._wanted: dict[str, tuple[Hashable, Store, Document]] = {}  # the last goes first
        Thread(target=self._work, daemon=True).start()

    def latest(self, store: Store, standings: Sequence[Standing]) -> list[Latest]:
        decisions, ids = decision_counts(store), [x.campaign["_id"] for x in standings]
        with self._changed:
            for identifier, standing in reversed(list(zip(ids, standings, strict=True))):
                times = [x["updated"] for x in standing.rungs if x["state"] == "completed"]
                latest = max(times, default=None)
                stamp = len(standing.rungs), len(times), latest, decisions.get(identifier)
                if identifier not in self._done or self._done[identifier][0] != stamp:
                    self._wanted.pop(identifier, None)
                    self._wanted[identifier] = stamp, store, standing.campaign
            self._changed.notify_all()
            self._changed.wait_for(lambda: self._wanted.keys().isdisjoint(ids), _PATIENCE_SECONDS)
            return [self._known(identifier) for identifier in ids]

    def _known(self, identifier: str) -> Latest:
        if identifier not in self._done:
            return Latest(None, "being worked out")
        known = self._done[identifier][1]
        return known._replace(note="being updated") if identifier in self._wanted else known

    def _work(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._wanted)
                identifier, (stamp, store, campaign) = next(reversed(self._wanted.items()))
            kept: Hashable = stamp
            try:
                found = _worked_out(store, campaign)
            except DatabaseError:
                found, kept = Latest(None, "being worked out"), None  # the next request tries again
            except Exception as error:  # one campaign's fault must not hide the others
                logging.exception("No verdict on %s", identifier)
                found = Latest(None, f"not available ({type(error).__name__})")
            with self._changed:
                self._done[identifier] = kept, found
                if self._wanted[identifier][0] == stamp:
                    del self._wanted[identifier]
                self._changed.notify_all()


def _worked_out(store: Store, campaign: Document) -> Latest:
    findings, sources = findings_of(store, campaign), campaign_sources(store, campaign["_id"])
    rungs = store.rungs({"campaign_id": campaign["_id"], "state": "completed"}, TREE_FIELDS)
    return Latest(findings, None, sources, finding_figures(campaign, rungs, findings, sources))
