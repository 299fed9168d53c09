"""Ready campaigns whose files have changed since people began them."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from aimd_flows.campaigns.plan import TypedCampaign, load_spec
from aimd_flows.errors import InputError, RunError
from aimd_flows.shipped import shipped_folder
from aimd_flows.spec.campaign import campaign_id, differences
from aimd_flows.store.home import Home, read_campaign
from aimd_flows.text_files import Say

_MOST_KEYS_NAMED = 8
# For a campaign whose file was not kept: what turns today's into the earlier one.
_EARLIER = {"carbon-6000K-cpmd": ("engine.electron_target=0.25 a.u.", "dynamics.melt=0")}


def stored_edition(
    ready: TypedCampaign, overrides: list[str], home: Home, say: Say
) -> TypedCampaign | None:
    """A ready campaign's file as `home` has it, if it was begun there and reads otherwise now."""
    if Path(ready.beside) != shipped_folder("workflows"):
        return None
    with suppress(InputError, RunError, FileNotFoundError):  # planning will report a fault
        renaming = [text for text in overrides if text.partition("=")[0].strip() == "name"]
        name = ready.with_overrides(renaming).file().name
        content = read_campaign(home.campaign_file(campaign_id(name)))
        if "origin" in content or not (source := content.get("source")):
            return None
        if Path(source["beside"]).name != Path(ready.beside).name:  # a file of the user's own
            return None
        stored, today = TypedCampaign(source["tree"] | {"name": name}, ready.beside), ready.tree
        with suppress(InputError):  # they may name what only the earlier file has
            today = ready.with_overrides(overrides).tree
        if changes := differences(stored.with_overrides(overrides).tree, today):
            keys = ", ".join(text.partition(":")[0] for text in changes[:_MOST_KEYS_NAMED])
            say(
                f"{name} goes on as it was stored, which differs from today's ready campaign in "
                f"{keys}. To run today's, give it another name (--set name=NEW)."
            )
            return stored
    return None


def as_stored(name: str, overrides: Iterable[str], home: Home) -> list[str]:
    """`overrides`, after those that restore the earlier file if `home` has a campaign from it."""
    overrides = list(overrides)
    if name in _EARLIER:
        restored = [*_EARLIER[name], *overrides]
        with suppress(InputError, RunError):  # planning the campaign will report it
            spec = load_spec(name, restored)
            if home.campaign_file(spec.id).exists() and not spec.changes_from(home.spec(spec.id)):
                return restored
    return overrides
