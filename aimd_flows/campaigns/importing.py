"""Store a campaign that was run elsewhere."""

from collections.abc import Callable
from pathlib import Path

from aimd_flows.campaigns.archive import unpack_archive
from aimd_flows.campaigns.cpmd.importing import Import
from aimd_flows.campaigns.rebuilding import rebuild
from aimd_flows.campaigns.session import Session
from aimd_flows.spec.units import Duration


def import_archive(
    session: Session, path: Path, name: str | None, trust: bool | Callable[[list[str]], bool]
) -> str:
    """Gives the campaign's name."""
    with session.home.campaigns_lock():
        ask = trust if callable(trust) else lambda calculators: trust is True
        spec = unpack_archive(session.store, path, name, ask)
        session.say(
            "Unpacked. If what follows is cut short, `aimd-flows database rebuild` finishes it."
        )
        rebuild(session.store, session.launchpad, spec.id, session.say)
    return spec.name


def import_folder(
    connect: Callable[[], Session],
    folder: Path,
    name: str | None,
    md_input: Path | None,
    equilibration: Duration | None,
) -> str:
    """Of CPMD runs. It is read and checked before the database is started."""
    found = Import(folder, name, md_input, equilibration)
    with connect() as session:
        return found.into(session.store, session.say)
