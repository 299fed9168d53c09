"""Ready campaigns whose files have changed since people began them."""

from collections.abc import Iterable
from contextlib import suppress

from aimd_flows.campaigns.plan import load_spec
from aimd_flows.errors import InputError, RunError
from aimd_flows.store.home import Home

# What turns today's file into the earlier one.
_EARLIER = {"carbon-6000K-cpmd": ("engine.electron_target=0.25 a.u.", "dynamics.melt=0")}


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
