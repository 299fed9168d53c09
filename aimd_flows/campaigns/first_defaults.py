"""A campaign keeps the default basis and cutoff with which it began, though they have changed."""

from contextlib import suppress

from aimd_flows.errors import InputError, RunError
from aimd_flows.spec.campaign import CampaignSpec, campaign_id
from aimd_flows.spec.campaign_file import CampaignFile, campaign_file
from aimd_flows.store.campaign_folder import read_campaign
from aimd_flows.store.home import Home

Begun = tuple[CampaignFile, CampaignSpec]  # its file, and what that resolved to


def begun_in(home: Home, name: str) -> Begun | None:
    if home.campaign_file(identifier := campaign_id(name)).exists():
        with suppress(InputError, RunError):  # submitting it will report a damaged one
            if typed := read_campaign(home.campaign_file(identifier)).get("source"):
                return campaign_file(typed["tree"]), home.spec(identifier, with_contents=False)
    return None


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
