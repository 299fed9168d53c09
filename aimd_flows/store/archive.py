"""A campaign's folder as one ZIP file, and back."""

import shutil
import zlib
from contextlib import ExitStack
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import IO
from zipfile import ZIP_DEFLATED, BadZipFile, ZipFile

from aimd_flows.errors import InputError, RunError
from aimd_flows.spec.campaign import CampaignSpec
from aimd_flows.spec.campaign_file import checked_name
from aimd_flows.spec.rungs import Rung
from aimd_flows.store.campaign_folder import write_campaign
from aimd_flows.store.claims import claiming
from aimd_flows.store.documents import Store
from aimd_flows.store.home import CAMPAIGN_FILE, read_spec
from aimd_flows.store.rung_file import read_rung_file
from aimd_flows.store.rung_folder import RungFolder

_MOST_FILES = 1_000_000


def write_archive(store: Store, name: str, file: IO[bytes]) -> None:
    """Every unfinished rung is claimed meanwhile, so that the files belong to one moment."""
    campaign = store.campaign(name)
    folder = store.home_of(campaign["_id"]).campaign_file(campaign["_id"]).parent
    with ExitStack() as held:
        for rung in store.rungs({"campaign_id": campaign["_id"]}):
            path = store.folder_of(rung)  # refuses one whose steps are missing
            if rung["state"] != "completed" and path.is_dir():
                held.enter_context(claiming(path))
        paths = [path.relative_to(folder) for path in sorted(folder.rglob("*"))]
        with ZipFile(file, "w", ZIP_DEFLATED, compresslevel=1, strict_timestamps=False) as archive:
            for path in paths:
                hidden = any(part.startswith(".") for part in path.parts)
                if not hidden and (folder / path).is_file() and not (folder / path).is_symlink():
                    archive.write(folder / path, path)


def unpack_archive(store: Store, path: Path, name: str | None) -> CampaignSpec:
    """Into the home folder, whole or not at all. The database is not told."""
    campaigns = store.home.folder("campaigns")
    with TemporaryDirectory(prefix=".importing-", dir=campaigns) as scratch:
        draft = Path(scratch) / "campaign"
        try:
            with ZipFile(path) as archive:
                _check_members(archive, campaigns)
                archive.extract(CAMPAIGN_FILE, draft)
                spec = read_spec(draft / CAMPAIGN_FILE, with_contents=False)
                spec = spec.model_copy(update={"name": checked_name(name or spec.name)})
                if store.find_campaign(spec.id) or (campaigns / spec.id).exists():
                    raise InputError(f"a campaign called {spec.name!r} is here. Give a new --name.")
                archive.extractall(draft)
            for folder in filter(Path.is_dir, draft.iterdir()):
                _check_rung(folder)
        except (InputError, RunError) as error:
            raise InputError(f"{path}: {error}".replace(f"{draft}/", "")) from None
        except (BadZipFile, zlib.error, KeyError, ValueError, EOFError, RuntimeError):
            raise InputError(
                f"{path} is damaged, or is not from `aimd-flows export --archive`. Copy it again."
            ) from None
        write_campaign(draft, spec)
        draft.rename(campaigns / spec.id)
    return spec


def _check_members(archive: ZipFile, destination: Path) -> None:
    members = archive.infolist()
    if len(members) > _MOST_FILES:
        raise InputError(f"an archive holds at most {_MOST_FILES} files.")
    for member in members:
        parts = PurePosixPath(member.filename).parts
        if not parts or any(part.startswith((".", "/")) for part in parts):
            raise InputError(f"{member.filename[:80]!r} is no file of a campaign.")
    needed, free = sum(member.file_size for member in members), shutil.disk_usage(destination).free
    if needed > free:
        raise InputError(f"it needs {needed / 1e9:.3g} GB, and {free / 1e9:.3g} GB are free.")


def _check_rung(folder: Path) -> None:
    recorded = read_rung_file(folder)
    for plan in filter(None, [recorded.get("plan"), (recorded.get("decision") or {}).get("plan")]):
        Rung.model_validate(plan)
    RungFolder(folder).require_whole()
