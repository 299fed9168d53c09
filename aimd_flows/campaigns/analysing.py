"""Analyse a campaign's rungs again, with other choices."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from aimd_flows.analysis.options import FIRST_MINIMUM, SMOOTH, Options
from aimd_flows.errors import InputError
from aimd_flows.spec.blocks import quantity
from aimd_flows.spec.units import ENERGY, LENGTH

if TYPE_CHECKING:
    from aimd_flows.campaigns.session import Session

_LONGEST_REACH_A = 30.0
_LONGEST_BOND_A = 5.0
_WIDEST_SHELL_A = 10.0
_WIDEST_BROADENING_eV = 2.0


def analysis_options(
    coordination: str | None,
    bond: str | None,
    r_max: str | None,
    k_max: float | None,
    broadening: str | None,
    windows: int | None,
) -> Options:
    """From what a user typed, for stored rungs and for files."""
    rule: str | float | None = None if coordination is None else str(coordination).lower()
    if rule not in (None, FIRST_MINIMUM, SMOOTH):
        if not re.match(r"[-+.\d]", str(rule)):
            raise InputError(f"--coordination: give {FIRST_MINIMUM}, {SMOOTH} or a radius.")
        rule = quantity("--coordination", coordination, LENGTH, _WIDEST_SHELL_A)
    if k_max is not None and not 0.5 <= k_max <= 30:
        raise InputError("--k-max: give between 0.5 and 30, in 1/Å.")
    if windows is not None and windows not in range(1, 51):
        raise InputError("--windows: give a whole number from 1 to 50.")
    given: dict[str, Any] = {
        "coordination": rule,
        "bond_A": quantity("--bond", bond, LENGTH, _LONGEST_BOND_A),
        "r_max_A": quantity("--r-max", r_max, LENGTH, _LONGEST_REACH_A),
        "k_max_per_A": None if k_max is None else float(k_max),
        "broadening_eV": quantity("--broadening", broadening, ENERGY, _WIDEST_BROADENING_eV),
        "windows": None if windows is None else int(windows),
    }
    return Options(**{key: x for key, x in given.items() if x is not None})


def analyse_rungs(
    session: Session,
    name: str,
    key: str | None,
    options: Options,
    levels: int,
    engine: Mapping[str, Any] | None,
    own_levels: bool,
    queue: bool,
) -> list[dict[str, Any]]:
    # Here, since the analysis of a file needs neither FireWorks nor the store.
    from aimd_flows.campaigns.results import with_ladders
    from aimd_flows.flows.tasks import analysis_firework
    from aimd_flows.studies.ladder.results import reanalysis
    from aimd_flows.studies.ladder.results.provenance import unlike
    from aimd_flows.studies.ladder.results.rows import analysis_rows, rung_rows

    store, say = session.store, session.say
    rungs = reanalysis.chosen_rungs(store, with_ladders(store, name)["name"], key)
    tasks = []
    for rung in rungs:
        settings = reanalysis.engine_for(store, rung, engine, say) if levels else None
        tasks.append((rung["_id"], options, levels, settings))
    if own_levels:
        for rung in rungs:
            reanalysis.use_own_levels(store, rung)
    if queue:
        for task in tasks:
            session.launchpad.add_wf(analysis_firework(*task))
        say(f"Queued {len(tasks)} task(s). Run them with `rlaunch rapidfire`.")
        return []
    for task in tasks:
        reanalysis.reanalyse(store, *task, say)
    whole_campaign = store.rungs({"campaign_id": rungs[0]["campaign_id"]})
    for sentence in unlike(rung_rows(store, whole_campaign)).values():
        say(f"warning: {sentence}")
    return analysis_rows(store, [store.rung(rung["_id"]) for rung in rungs])
