"""A campaign's folder as one ZIP file, and back."""

import shutil
import zlib
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import IO
from zipfile import ZIP_DEFLATED, BadZipFile, ZipFile

from aimd_flows.campaigns.stored_spec import (
    calculators_named,
    require_valid,
    require_valid_rung_file,
)
from aimd_flows.errors import InputError, RunError
from aimd_flows.spec.campaign import CampaignSpec
from aimd_flows.spec.campaign_file import checked_name
from aimd_flows.spec.names import stored_name
from aimd_flows.store.campaign_folder import write_campaign
from aimd_flows.store.documents import Store
from aimd_flows.store.home import (
    CAMPAIGN_FILE,
    CHECKPOINT,
    FILES,
    ITEMS,
    JOB_FILE,
    LEVELS,
    REVISION_FILE,
    RUNG_FILE,
    SERIES,
    STUDIES,
    TRAJECTORY,
    read_campaign,
    read_spec,
    sync_folder,
)
from aimd_flows.store.job_folder import JobFolder
from aimd_flows.store.leases import leasing
from aimd_flows.store.rung_folder import RungFolder

_MOST_FILES = 1_000_000
_RECORD = (RUNG_FILE, CHECKPOINT, TRAJECTORY, SERIES, LEVELS)


def write_archive(store: Store, name: str, file: IO[bytes]) -> None:
    """Every unfinished job is leased meanwhile, so that the files belong to one moment.

    What `import` would refuse is refused here, while the damage can still be mended.
    """
    campaign = store.campaign(name)
    folder = store.home_of(campaign["_id"]).campaign_folder(campaign["_id"])
    if (folder / REVISION_FILE).exists():
        raise InputError(f"{name}: an `extend` or `retry` is not finished. Repeat it, or wait.")
    with ExitStack() as held:
        rungs = store.rungs({"campaign_id": campaign["_id"]})
        paths = [store.folder_of(rung) for rung in rungs]  # refuses one whose steps are missing
        for rung, path in zip(rungs, paths, strict=True):
            if rung["state"] != "completed" and path.is_dir():
                held.enter_context(leasing(path))
        finished = {"campaign_id": campaign["_id"], "state": "completed"}
        for job in store.database.jobs.find(finished, ["_id"]):
            if not ((path := folder.parent / job["_id"]) / JOB_FILE).exists():
                raise InputError(
                    f"{path} is missing. Put it back, or run the job anew with `aimd-flows retry`."
                )
        # Even a finished job of a study may be extended at any moment.
        for path in _job_folders(folder):
            held.enter_context(leasing(path))
        _check_campaign(folder)
        # The record goes in even if it is reached by a link. Other links are left out.
        members = {path / name for path in paths for name in _RECORD}
        for path in _job_folders(folder):
            members |= {path / JOB_FILE, path / ITEMS, *path.glob("result-*.json")}
        members |= {folder / CAMPAIGN_FILE, *folder.glob(f"{FILES}/*")}
        members |= {path for path in folder.rglob("*") if not path.is_symlink()}
        with ZipFile(file, "w", ZIP_DEFLATED, compresslevel=1, strict_timestamps=False) as archive:
            for path in sorted(member.relative_to(folder) for member in members):
                hidden = any(part.startswith(".") for part in path.parts)
                if not hidden and (folder / path).is_file():
                    archive.write(folder / path, path)


def unpack_archive(
    store: Store, path: Path, name: str | None, trust: Callable[[list[str]], bool] | None = None
) -> CampaignSpec:
    """Into the home folder, whole or not at all. The database is not told.

    If the archive names calculators, `trust` is given a line on each and must agree. Nothing that
    the archive names is imported here.
    """
    campaigns = store.home.folder("campaigns")
    with TemporaryDirectory(prefix=".importing-", dir=campaigns) as scratch:
        draft = Path(scratch) / "campaign"
        try:
            with ZipFile(path) as archive:
                _check_members(archive, campaigns)
                archive.extract(CAMPAIGN_FILE, draft)
                spec = read_spec(draft / CAMPAIGN_FILE, with_contents=False)
                name = stored_name(checked_name(name or spec.name), store.names())
                spec = spec.model_copy(update={"name": name})
                if store.find_campaign(spec.id) or (campaigns / spec.id).exists():
                    raise InputError(f"a campaign called {spec.name!r} is here. Give a new --name.")
                archive.extractall(draft)
            _check_campaign(draft)
            calculators = calculators_named(draft)
        except (InputError, RunError) as error:
            raise InputError(f"{path}: {error}".replace(f"{draft}/", "")) from None
        except BadZipFile, zlib.error, KeyError, ValueError, EOFError, RuntimeError:
            raise InputError(
                f"{path} is damaged, or is not from `aimd-flows export --archive`. Copy it again."
            ) from None
        if calculators and not (trust and trust(calculators)):
            listed = "".join(f"\n  {line}" for line in calculators)
            raise InputError(
                f"{path} was not imported. Running its campaign would run this code with your "
                f"permissions:{listed}\nIf you trust whoever made it, import it with --yes."
            )
        write_campaign(draft, spec)
        draft.rename(campaigns / spec.id)
        sync_folder(campaigns)
    return spec


def _check_members(archive: ZipFile, destination: Path) -> None:
    members = archive.infolist()
    if len(members) > _MOST_FILES:
        raise InputError(f"an archive holds at most {_MOST_FILES} files.")
    for member in members:
        parts = PurePosixPath(member.filename).parts
        outside = not parts or any(part.startswith((".", "/")) for part in parts)
        # Under a second spelling, a file could replace one that has been read already.
        respelled = member.filename.removesuffix("/") != "/".join(parts)
        if outside or respelled or parts == (REVISION_FILE,):
            raise InputError(f"{member.filename[:80]!r} is no file of a campaign.")
    needed, free = sum(member.file_size for member in members), shutil.disk_usage(destination).free
    if needed > free:
        raise InputError(f"it needs {needed / 1e9:.3g} GB, and {free / 1e9:.3g} GB are free.")


def _check_campaign(folder: Path) -> None:
    spec = read_spec(folder / CAMPAIGN_FILE)
    require_valid(spec, runnable="origin" not in read_campaign(folder / CAMPAIGN_FILE))
    for path in folder.iterdir():
        if path.is_dir() and not path.name.startswith("."):
            require_valid_rung_file(spec, path)
            RungFolder(path).require_whole()
    for path in _job_folders(folder):
        _check_job(path)


def _job_folders(folder: Path) -> list[Path]:
    return [path for path in sorted(folder.glob(f"{STUDIES}/[!.]*/[!.]*")) if path.is_dir()]


def _check_job(path: Path) -> None:
    job = JobFolder(path)
    try:
        state = job.state()
        whole = len(job.items()) == state.items
        for length in state.finished:
            job.result(int(length))
    except ValueError, TypeError, KeyError, AssertionError:
        whole = False
    if not whole or ((path / ITEMS).exists() and not (path / JOB_FILE).exists()):
        raise RunError(
            f"The job in {path} is damaged. Restore its folder from a backup, or delete it to run "
            "the job anew."
        )
