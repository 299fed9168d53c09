"""What `results` lists: one record for each study of a campaign, its ladders among them."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from aimd_flows.store.documents import Document, Store
from aimd_flows.store.studies import FOR_PAGES, study_documents, study_record


def study_records(store: Store, campaign: Document) -> list[dict[str, Any]]:
    """In the order of the campaign's file."""
    ladders = []
    if campaign["spec"]["ladders"]:
        from aimd_flows.studies.ladder.records import ladder_records  # brings SciPy

        ladders = ladder_records(store, campaign)
    following = {x["name"]: x.get("ladders_after", 0) for x in campaign["spec"].get("studies", ())}
    records = []
    for study in study_documents(store, [campaign["_id"]], without=FOR_PAGES):
        while len(ladders) > following.get(study["name"], 0):
            records.append(ladders.pop(0))
        records.append(study_record(study))
    return [record | {"campaign": campaign["name"]} for record in records + ladders]


def flat_rows(records: Iterable[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """For CSV: a row for each point or surface, which repeats its study's own values.

    A number in a list is counted from 1, as in `elastic_GPa.1.2`. Parts have rows of their own.
    """
    return _filled([row for record in records for row in _study_rows(record, "")])


def flat_points(points: Iterable[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """Likewise, of what `Results.points` gives."""
    return _filled([dict(_cells(point, "")) for point in points])


def _filled(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    blank = dict.fromkeys(key for row in rows for key in row)
    return [blank | row for row in rows]


def _study_rows(record: Mapping[str, Any], parent: str) -> Iterator[dict[str, Any]]:
    name = parent + record["name"]
    lists = {key: x for key, x in record.items() if key in ("points", "surfaces") and x}
    apart = ("parts", "verdicts", "points", "surfaces")
    own = dict(_cells({key: x for key, x in record.items() if key not in apart}, ""))
    for entry in [entry for entries in lists.values() for entry in entries] or [{}]:
        yield own | dict(_cells(entry, "")) | {"kind": record["kind"], "name": name}
    for part in record.get("parts", ()):
        yield from _study_rows(part | {"campaign": record["campaign"]}, f"{name}.")


def _cells(value: Any, key: str) -> Iterator[tuple[str, Any]]:
    if isinstance(value, list) and not all(isinstance(item, str) for item in value):
        value = dict(enumerate(value, 1))
    if not isinstance(value, dict):
        yield key, value
        return
    for name, item in value.items():
        yield from _cells(item, f"{key}.{name}" if key else name)
