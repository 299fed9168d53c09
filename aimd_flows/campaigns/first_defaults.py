"""A campaign keeps the defaults and the ready potential with which it began, if those change."""

from contextlib import suppress
from pathlib import Path

from aimd_flows.errors import InputError, RunError
from aimd_flows.mlip.potentials import locate_potential, ready_potentials
from aimd_flows.mlip.settings import Kept
from aimd_flows.spec.campaign import CampaignSpec, campaign_id
from aimd_flows.spec.campaign_file import CampaignFile, campaign_file
from aimd_flows.store.campaign_folder import read_campaign
from aimd_flows.store.home import Home

Begun = tuple[CampaignFile, CampaignSpec]  # its file, and what that resolved to


def begun_in(home: Home, name: str) -> Begun | None:
    if home.campaign_file(identifier := campaign_id(name)).exists():
        with suppress(InputError, RunError):  # submitting it will report a damaged one
            if typed := read_campaign(home.campaign_file(identifier)).get("source"):
                spec = home.spec(identifier, with_contents=False)
                with suppress(RunError):  # submitting it may mend its files
                    spec = home.spec(identifier) if "teacher" in spec.engine else spec
                return campaign_file(typed["tree"]), spec
    return None


def kept_learning(
    file: CampaignFile, beside: Path, begun: Begun | None, revising: bool
) -> Kept | None:
    """`run` reads a potential of the user's own again, and so refuses one that has changed."""
    if begun is None or begun[0].learn is None or file.learn is None:
        return None
    if (name := file.learn.potential) != begun[0].learn.potential:
        return None
    ready = name is not None and locate_potential(name, beside) == ready_potentials().get(name)
    kept, typed = Kept.of(begun[1].engine, with_its_potential=revising or ready), begun[0].engine
    if typed.get("kpts") is not None:  # what was typed was no default
        kept = kept._replace(kpts=None)
    if typed.get("electronic_temperature") is not None:
        kept = kept._replace(electronic_temperature_K=None)
    return kept


def with_first_defaults(file: CampaignFile, begun: Begun | None) -> CampaignFile:
    """Unless the file has changed what they depend on."""
    if begun is None:
        return file
    then, resolved = begun[0].engine, begun[1].engine.get("teacher", begun[1].engine)
    same = all(then.get(key) == file.engine.get(key) for key in ("name", "xc", "basis"))
    if resolved["name"] != "pyscf" or not same or file.structure != begun[0].structure:
        return file
    engine = file.engine | {"basis": resolved["basis"]}
    if not then.get("cutoff") and not engine.get("cutoff"):
        engine["cutoff"] = f"{resolved['cutoff_Ry']:.15g} Ry"
    return file.model_copy(update={"engine": engine})
