"""Write campaign.json, and beside it the engines' files, each once and named by its digest.

Format 1 holds those files' text. Format 2 holds references, and is used only where there is a
file or a study, so that earlier versions can still read every other campaign.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from aimd_flows.spec.campaign import CampaignSpec
from aimd_flows.spec.engine_files import digest, files_in, is_reference, reference, with_files
from aimd_flows.store.home import (
    CAMPAIGN_FILE,
    CAMPAIGN_SCHEMA,
    FILES,
    SCHEMA_VERSION,
    read_campaign,
    read_spec,
    replacing,
    sync_folder,
    write_json,
)


def stored_form(spec: CampaignSpec) -> dict[str, Any]:
    """The `schema` and `spec` of campaign.json, and of the campaign's document."""
    dumped = with_files(spec.model_dump(), reference)
    schema = CAMPAIGN_SCHEMA if spec.studies or files_in(dumped) else SCHEMA_VERSION
    return {"schema": schema, "spec": dumped}


def write_campaign(folder: Path, spec: CampaignSpec, **entries: Any) -> None:
    """Other entries of an existing campaign.json are kept. The files go first, in case of kills."""
    path = folder / CAMPAIGN_FILE
    known = read_campaign(path) if path.exists() else {}
    keep_files(folder, known.get("spec", {}))
    keep_files(folder, spec.model_dump())
    write_json(path, known | entries | stored_form(spec))


def upgrade_campaign(folder: Path) -> None:
    """Move out any files that campaign.json holds."""
    spec = read_spec(folder / CAMPAIGN_FILE, with_contents=False)
    if not all(map(is_reference, files_in(spec.model_dump()))):
        write_campaign(folder, spec)


def keep_files(folder: Path, spec: Mapping[str, Any]) -> None:
    """Store the files whose text a dumped spec holds. This also mends a damaged copy."""
    for text in files_in(spec):
        if is_reference(text):
            continue
        path, content = folder / FILES / digest(text), text.encode(errors="surrogateescape")
        if not path.is_file() or path.read_bytes() != content:
            path.parent.mkdir(exist_ok=True)
            with replacing(path) as file:
                file.write(content)
            sync_folder(folder)
