"""What a `learn` study found."""

from typing import Any

from aimd_flows.engines.surrogate.engine import SurrogateEngine
from aimd_flows.mlip import labels
from aimd_flows.mlip.accuracy import by_phase
from aimd_flows.mlip.settings import FrozenSettings
from aimd_flows.studies.learning.exploring import Region
from aimd_flows.studies.learning.labelling import labels_in
from aimd_flows.studies.protocol import Summary
from aimd_flows.studies.running_job import RunningJob
from aimd_flows.views.table import Table

_FEW_ATOMS = 3000  # in all labels
_UNTRUSTED_SHARE = 0.1  # of the last round's runs


def rounds_table(rounds: list[dict[str, Any]]) -> Table:
    columns = "Round", "Labels", "From runs that left the trusted region", "Reference time (s)"
    rows = [[k, x["labels"], x["untrusted"], round(x["seconds"])] for k, x in enumerate(rounds, 1)]
    caption = (
        "The potential is fitted anew after each round. The held-out errors are on the last "
        "round's typical frames, before they were learned."
    )
    return Table("Active learning", columns, rows, caption)


def summary(
    job: RunningJob,
    region: Region,
    rounds: list[dict[str, Any]],
    engine: dict[str, Any],
    spent_s: float,
    by_count: bool,
) -> Summary:
    """`by_count` says that `labels` ended it, and not the budget."""
    potential = FrozenSettings.model_validate(engine).potential
    assert potential is not None
    typical = [x for x in labels_in(job, rounds[-1]["jobs"]) if x.info["reason"] == labels.TYPICAL]
    errors = by_phase(
        (x, labels.Differences(*(x.info[key] for key in labels.Differences._fields)))
        for x in typical
    )
    values = {
        "potential": potential.digest,
        "labels": len(potential.labels),
        "rounds": len(rounds),
        "reference_core_s": round(spent_s, 1),
        "cutoff_A": potential.cutoff_A,
        **{key: x for key, x in region._asdict().items() if isinstance(x, list)},
        "held_out": errors,
    }
    return Summary(
        values,
        _warnings(rounds, sum(map(len, potential.labels)), by_count),
        tables=[rounds_table(rounds)],
        methods=SurrogateEngine.describe(engine, ()),
        engine=engine,
    )


def _warnings(rounds: list[dict[str, Any]], atoms: int, by_count: bool) -> list[str]:
    found, last, limit = [], rounds[-1], "`labels`" if by_count else "`learn.budget`"
    if atoms < _FEW_ATOMS:
        found.append(
            f"The labels hold only {atoms} atoms, and a sound potential takes {_FEW_ATOMS} or "
            f"more. Raise {limit}."
        )
    elif last["untrusted"] > _UNTRUSTED_SHARE * last["asked"]:
        found.append(
            f"In the last round, {last['untrusted']} of {last['asked']} runs left the trusted "
            f"region. Raise {limit}, or narrow the range."
        )
    if errors := [text for x in rounds for text in x["errors"]]:
        found.append(f"The reference failed on {len(errors)} frame(s). The first: {errors[0]}")
    return found
