"""rung.json: what a rung's folder says of itself, from which its documents can be made again.

Its keys are `plan`, `provenance`, `error`, the analysis's `options`, a search's `decision`, and
`extended`, which is true while a rung that had completed is being run longer. An imported
run that was killed has `cut_short`, and one on a frozen surrogate the digest of its `potential`.
"""

from pathlib import Path
from typing import Any

from aimd_flows.store.home import RUNG_FILE, read_json, write_json


def read_rung_file(folder: Path) -> dict[str, Any]:
    return read_json(folder / RUNG_FILE) if (folder / RUNG_FILE).exists() else {}


def update_rung_file(folder: Path, **entries: Any) -> None:
    known = read_rung_file(folder)
    if any(known.get(key) != value for key, value in entries.items()):
        write_json(folder / RUNG_FILE, known | entries)
