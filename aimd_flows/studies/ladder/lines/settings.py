"""Signals that rungs measured with different analysis settings, and that must not be compared."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from aimd_flows.studies.ladder.lines.states import QUANTITIES, key_of

Row = Mapping[str, Any]  # `analysed_with` has, by signal, its settings in words


def unlike_signals(rows: Sequence[Row]) -> tuple[dict[str, list[str]], list[str]]:
    """By rung, the signals that it measured otherwise than most did, and a sentence on each."""
    unlike: dict[str, list[str]] = {}
    notes = []
    by_signal: dict[str, dict[str, str]] = {}
    for row in rows:
        for signal, setting in row.get("analysed_with", {}).items():
            by_signal.setdefault(signal, {})[row["rung"]] = setting
    for signal, settings in by_signal.items():
        usual = Counter(settings.values()).most_common(1)[0][0]
        others = {rung: setting for rung, setting in settings.items() if setting != usual}
        for rung in others:
            unlike.setdefault(rung, []).append(signal)
        if others:
            named = "; ".join(f"{rung} ({setting})" for rung, setting in others.items())
            notes.append(
                f"The {QUANTITIES[signal].words} is left out where it was analysed otherwise than "
                f"in the other rungs ({usual}): {named}. Analyse all rungs with the same settings."
            )
    return unlike, notes


def without_signals(row: Row, signals: Sequence[str]) -> Row:
    blank = dict.fromkeys(map(key_of, signals))
    change = row["transition"]
    if change and change.get("before"):
        change = change | {"before": change["before"] | blank}
    return {**row, **blank, "transition": change}
