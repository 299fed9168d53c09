"""What an analysis gives: values whose keys carry their unit, curves, and what to beware of."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from aimd_flows.analysis.statistics.averages import Average, average, growth_needed

MOST_POINTS = 1000


def keys(name: str, unit: str = "") -> tuple[str, str]:
    """Of a mean, and of its error."""
    tail = f"_{unit}" if unit else ""
    return f"{name}{tail}", f"{name}_error{tail}"


def keyed(name: str, unit: str, pair: Any) -> dict[str, Any]:
    """A mean and its error under their keys. Both are null if there is no pair."""
    return dict(zip(keys(name, unit), pair or (None, None), strict=True))


@dataclass
class Report:
    values: dict[str, Any] = field(default_factory=dict)
    curves: dict[str, dict[str, list]] = field(default_factory=dict)  # each as named columns
    warnings: list[str] = field(default_factory=list)
    missing: list[str] = field(default_factory=list)  # what was left out, and how to get it
    unsettled: list[str] = field(default_factory=list)  # means whose errors are only a guide
    effective_samples: dict[str, float] = field(default_factory=dict)
    growth_needed: float = 1.0  # how many times as long the run must be, for all means to settle

    def put(self, name: str, unit: str, mean: float, error: float | None) -> None:
        mean_key, error_key = keys(name, unit)
        self.values[mean_key] = float(mean)
        self.values[error_key] = None if error is None else float(error)

    def put_mean(self, name: str, unit: str, series: ArrayLike) -> Average:
        found = average(series)
        self.put(name, unit, found.mean, found.error)
        self.effective_samples[name] = round(found.effective_samples, 1)
        if not found.reliable:
            self.put_unsettled(name, series)
        return found

    def put_unsettled(self, name: str, series: ArrayLike) -> None:
        self.unsettled.append(name)
        self.growth_needed = max(self.growth_needed, growth_needed(series))

    def put_curve(self, name: str, /, thin: Any = True, **columns: Any) -> None:
        """Long curves are thinned. A column that is None is left out, and NaN becomes None."""
        given = {key: np.asarray(x) for key, x in columns.items() if x is not None}
        stride = max(1, -(-len(next(iter(given.values()))) // MOST_POINTS)) if thin else 1
        self.curves[name] = {
            key: [None if x != x else x for x in column[::stride].tolist()]
            for key, column in given.items()
        }

    def record(self) -> dict[str, Any]:
        """All but the curves' numbers."""
        return self.values | {
            "effective_samples": self.effective_samples,
            "unsettled": self.unsettled,
            "warnings": self.warnings,
            "missing": self.missing,
            "curves": sorted(self.curves),
        }


class Blocks:
    """Sums kept apart by stretch of time, or by group of atoms, for the error of their ratio."""

    def __init__(self) -> None:
        self._sums: dict[int, Any] = defaultdict(float)
        self._weights: dict[int, float] = defaultdict(float)

    def add(self, block: int, total: np.ndarray, weight: float) -> None:
        if weight:
            self._sums[block] = self._sums[block] + total
            self._weights[block] += weight

    def __bool__(self) -> bool:
        return bool(self._sums)

    @property
    def mean(self) -> np.ndarray:
        return np.asarray(sum(self._sums.values()) / sum(self._weights.values()))

    @property
    def without_each(self) -> list[np.ndarray]:
        """The jackknife's samples."""
        total, weight = sum(self._sums.values()), sum(self._weights.values())
        blocks = self._sums if len(self._sums) > 1 else {}
        return [(total - self._sums[b]) / (weight - self._weights[b]) for b in blocks]

    def resampled(self, count: int) -> list[np.ndarray]:
        """The bootstrap's samples, for a quantity that is not a smooth function of the mean."""
        sums, weights = (np.array(list(x.values())) for x in (self._sums, self._weights))
        draws = np.random.default_rng(0).integers(len(sums), size=(count, len(sums)))
        return [sums[draw].sum(axis=0) / weights[draw].sum() for draw in draws]

    @property
    def error(self) -> np.ndarray | None:
        return jackknife_error(self.without_each)


def jackknife_error(samples: list) -> Any:
    return np.sqrt(len(samples) - 1) * np.std(samples, axis=0) if samples else None
