"""The mean of a correlated series, with an error bar that says when not to trust it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from aimd_flows.analysis.statistics.autoregression import model_autocovariance, variance_of_sum
from aimd_flows.errors import InputError

# Longer series are first averaged in blocks, so that a short model sees their slowest motion.
MOST_BLOCKS = 128
# With fewer samples than this no correlation can be measured, and they count as one.
FEWEST_TO_FIT = 8
RELIABLE_SAMPLES = 32
RELIABLE_CORRELATION_TIMES = 25
AIMED_CORRELATION_TIMES = 2 * RELIABLE_CORRELATION_TIMES
# A linear drift that ends now shows as strongly in a run nine times as long, and only then fades.
_GROWTH_FOR_DRIFT = 9.0
DRIFT_SIGMAS = 4.0
_MERGED = 4
_ROUNDING = 1e-24  # a variance, in units of the series' range squared


class Average(NamedTuple):
    """A mean and its standard error (one sigma), in the unit of the series."""

    mean: float
    error: float | None  # None for a single sample
    effective_samples: float  # variance / error², from 1 up to the number of samples
    reliable: bool  # False if the series is too short to know its correlation time, or drifts


def average(series: ArrayLike) -> Average:
    """Average equally spaced samples, allowing for correlation that decays or oscillates.

    No method can see a motion that is slower than the series is long.
    """
    values = np.asarray(series, dtype=float)
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise InputError("series: an average needs a list of one or more finite numbers.")
    n, mean = len(values), float(values.mean())
    if n == 1:
        return Average(mean, None, 1.0, False)
    spread = float(np.ptp(values))
    if spread <= 1e-14 * abs(mean):
        return Average(float(values[0]), 0.0, float(n), True)
    deviations = (values - mean) / spread
    sample_variance = float(deviations.var(ddof=1))
    variance, reliable = (
        _variance_of_mean(deviations) if n >= FEWEST_TO_FIT else (sample_variance, False)
    )
    variance = min(variance, sample_variance)
    effective = sample_variance / max(variance, sample_variance / n)
    return Average(mean, spread * float(np.sqrt(variance)), effective, reliable)


def correlation_samples(series: np.ndarray) -> float:
    """The correlation time as `average` judges it: the samples that are worth one independent one.

    It is measured in blocks, so a long series overstates it. A drift passes for a long time.
    """
    if len(series) < FEWEST_TO_FIT or np.ptp(series) <= 1e-12 * np.abs(series).max():
        return 1.0
    blocks = _blocks((series - series.mean()) / np.ptp(series))
    blocks = blocks - blocks.mean()
    if blocks.var() < _ROUNDING:
        return 1.0
    modelled = len(blocks) * _variance_of_blocks(blocks) / float(blocks.var())
    in_blocks = min(max(_first_lobe(blocks), modelled), len(blocks))
    return max(1.0, in_blocks * block_length(len(series)))


def growth_needed(series: ArrayLike) -> float:
    """How many times as long a series that is not reliable must be, for its mean to become so.

    It aims at twice the correlation times that `average` asks for. Their measured number scatters,
    so a run of just the required length would fall short again half of the time.
    """
    values = np.asarray(series, dtype=float)
    samples = max(RELIABLE_SAMPLES, AIMED_CORRELATION_TIMES * correlation_samples(values))
    return max(samples / len(values), _GROWTH_FOR_DRIFT if drifts(values) else 1.0)


def drifts(series: np.ndarray) -> bool:
    """Whether a trend stands out from the fluctuations. A short series shows none."""
    if len(series) < RELIABLE_SAMPLES or np.ptp(series) <= 1e-12 * np.abs(series).max():
        return False
    blocks = _blocks((series - series.mean()) / np.ptp(series))
    return _blocks_drift(blocks - blocks.mean())


def block_length(samples: int) -> int:
    """The shortest block that leaves at most MOST_BLOCKS blocks."""
    return -(-samples // MOST_BLOCKS)


def _blocks(values: np.ndarray, length: int | None = None) -> np.ndarray:
    length = length or block_length(len(values))
    return values[len(values) % length :].reshape(-1, length).mean(axis=1)


def _variance_of_mean(deviations: np.ndarray) -> tuple[float, bool]:
    n = len(deviations)
    length, blocks = block_length(n), _blocks(deviations)
    # The first few samples fill no block. They matter only if they are far out.
    left_over = float(blocks.mean() ** 2)
    blocks = blocks - blocks.mean()
    count, block_variance = len(blocks), float(blocks.var())
    if block_variance < _ROUNDING:
        return left_over, left_over < _ROUNDING

    variance = _variance_of_blocks(blocks)
    correlation_times = count / _first_lobe(blocks)
    long_enough = (
        n >= RELIABLE_SAMPLES
        and correlation_times >= RELIABLE_CORRELATION_TIMES
        and block_variance >= RELIABLE_CORRELATION_TIMES * variance
    )
    variance *= count * length / n
    if not long_enough:  # too few swings to rely on their cancelling
        variance = max(variance, block_variance / max(correlation_times - 1, 1))
    return max(variance, left_over), bool(long_enough and not _blocks_drift(blocks))


def _variance_of_blocks(blocks: np.ndarray) -> float:
    """Of their mean."""
    variance, count = _modelled_variance(blocks), len(blocks)
    if count > MOST_BLOCKS // 2:  # a weak slow motion beside a fast one shows in longer blocks
        longer = _blocks(blocks, _MERGED)
        variance = max(variance, _modelled_variance(longer) * len(longer) * _MERGED / count)
    return variance


def _modelled_variance(blocks: np.ndarray) -> float:
    count, block_variance = len(blocks), float(blocks.var())
    if block_variance < _ROUNDING:
        return 0.0
    autocovariance = model_autocovariance(blocks - blocks.mean())
    variance = variance_of_sum(np.full(count, 1 / count), autocovariance)
    # Fitting about the sample mean shortens the correlation time. For exponential decay the
    # variance comes out low by four parts in the number of independent samples.
    return variance * (1 + 4 * variance / block_variance)


def _first_lobe(deviations: np.ndarray) -> float:
    """The autocorrelation summed between its first zeros on either side, in samples."""
    lags = np.correlate(deviations, deviations, "full")[len(deviations) - 1 :]
    return float(2 * lags[: np.argmax(lags <= 0)].sum() / lags[0] - 1)


def _blocks_drift(blocks: np.ndarray) -> bool:
    if len(blocks) <= MOST_BLOCKS // 2:
        return _trends(blocks)
    longer = _blocks(blocks, _MERGED)
    return _trends(blocks) and _trends(longer - longer.mean())


def _trends(deviations: np.ndarray) -> bool:
    """Whether a fitted line is steeper than the fluctuations about it can explain."""
    ramp = np.linspace(-1, 1, len(deviations))
    ramp /= np.linalg.norm(ramp)
    trend = float(ramp @ deviations)
    rest = deviations - trend * ramp
    chance = variance_of_sum(ramp, model_autocovariance(rest)) if rest.any() else 0.0
    return trend**2 > DRIFT_SIGMAS**2 * chance
