import numpy as np
import pytest
from scipy.signal import fftconvolve, lfilter

from aimd_flows.analysis.statistics.averages import average, correlation_samples, growth_needed
from aimd_flows.analysis.statistics.half_way import half_way
from aimd_flows.errors import InputError

TRIALS = 300
WARM_UP = 4000


def decaying(memory):
    return [1, -memory]


def oscillating(period, decay_time):
    radius = np.exp(-1 / decay_time)
    return [1, -2 * radius * np.cos(2 * np.pi / period), radius**2]


def sample(parts, length):
    """Zero-mean series summed from (filter, deviation) parts, and their mean's exact error."""
    rng = np.random.default_rng(0)
    series, variance = 0.0, 0.0
    for polynomial, deviation in parts:
        response = lfilter([1], polynomial, np.eye(1, WARM_UP)[0])
        gain = deviation / np.linalg.norm(response)
        noise = rng.normal(size=(TRIALS, WARM_UP + length))
        series += gain * lfilter([1], polynomial, noise)[:, WARM_UP:]
        variance += np.sum((gain * fftconvolve(response, np.ones(length) / length)) ** 2)
    return series, np.sqrt(variance)


@pytest.mark.parametrize(
    ("parts", "length"),
    [
        pytest.param([(decaying(0), 1)], 200, id="independent"),
        pytest.param([(decaying(0.9), 1)], 2000, id="decaying"),
        pytest.param([(decaying(-0.5), 1)], 1000, id="alternating"),
        pytest.param([(oscillating(40, 100), 1)], 2000, id="vibration"),
        pytest.param([(oscillating(200, 400), 1)], 4000, id="barostat"),
        pytest.param([(oscillating(35, 200), 1), (decaying(0.99), 0.3)], 20000, id="both"),
    ],
)
def test_error_bars_have_the_exact_size_and_coverage(parts, length):
    series, exact = sample(parts, length)
    means, errors, _, reliable = np.array([average(one) for one in series]).T
    assert np.median(errors) == pytest.approx(exact, rel=0.15)
    for sigmas, expected in ((1, 0.683), (2, 0.954)):
        scatter = np.sqrt(expected * (1 - expected) / TRIALS)
        assert np.mean(np.abs(means) < sigmas * errors) == pytest.approx(expected, abs=3 * scatter)
    assert reliable.mean() > 0.9


def test_effective_samples_of_exponential_decay():
    series, _ = sample([(decaying(0.8), 1)], 3000)
    effective = np.median([average(one).effective_samples for one in series])
    assert effective == pytest.approx(3000 * (1 - 0.8) / (1 + 0.8), rel=0.2)


@pytest.mark.parametrize(
    ("polynomial", "length"),
    [(decaying(0.9), 60), (decaying(0.99), 600), (oscillating(40, 100), 20), (decaying(0), 20)],
)
def test_short_series_say_so_and_keep_a_fair_error(polynomial, length):
    series, exact = sample([(polynomial, 1)], length)
    _, errors, _, reliable = np.array([average(one) for one in series]).T
    assert reliable.mean() < 0.05
    assert np.median(errors) > exact / 2


@pytest.mark.parametrize(
    "drift", [np.linspace(0, 1, 2000), 3 * np.exp(-np.arange(2000) / 200), np.arange(2000) > 1000]
)
def test_drift_is_not_reliable(drift):
    noise = np.random.default_rng(1).normal(size=2000)
    assert average(noise).reliable
    assert not average(noise + drift).reliable


def test_one_sample_has_no_error_and_a_few_count_as_one():
    assert average([3.0]) == (3.0, None, 1, False)
    assert average([1.0, 2.0, 3.0]) == (2.0, pytest.approx(1.0), 1, False)


@pytest.mark.parametrize("value", [0.0, 0.1, -1e9])
def test_constant_series_are_exact(value):
    assert average([value] * 7) == (value, 0.0, 7, True)


@pytest.mark.parametrize("length", [2, 7, 8, 9, 33, 65, 128, 129, 257, 1000])
def test_degenerate_series_give_finite_errors(length):
    time = np.arange(length)
    for series in (
        time,
        time**2,
        time % 2,
        time % 4,
        np.sin(time / 3),
        time == 0,
        time == time[-1],
    ):
        result = average(series)
        assert result.mean == pytest.approx(np.mean(series))
        assert 0 <= result.error <= np.std(series, ddof=1) * (1 + 1e-12)
        assert 1 <= result.effective_samples <= length * (1 + 1e-12)
    assert not average(time).reliable


@pytest.mark.parametrize(("scale", "offset"), [(1e-3, -1e5), (1e-30, 0), (1e30, 0)])
def test_units_and_offsets_do_not_matter(scale, offset):
    series = lfilter([1], decaying(0.7), np.random.default_rng(2).normal(size=500))
    assert average(scale * series + offset).error / scale == pytest.approx(average(series).error)


@pytest.mark.parametrize("series", [[], [1.0, np.nan], [np.inf], [[1.0, 2.0]]])
def test_unusable_series_are_refused(series):
    with pytest.raises(InputError, match="finite numbers"):
        average(series)


@pytest.mark.parametrize(
    ("polynomial", "length", "correlation_time"),
    [(decaying(0.9), 200, 19), (decaying(0.97), 700, 65.7)],
)
def test_the_advised_length_follows_the_known_correlation_time_and_suffices(
    polynomial, length, correlation_time
):
    """For x' = a x + noise, (1 + a) / (1 - a) samples are worth one independent one."""
    series = lfilter([1], polynomial, np.random.default_rng(3).normal(size=(100, 36_000)))[:, 1000:]
    short = [one for one in series if not average(one[:length]).reliable]
    advised = [round(length * growth_needed(one[:length])) for one in short]
    assert 50 * correlation_time < np.median(advised) < 100 * correlation_time
    then = [average(one[:n]).reliable for one, n in zip(short, advised, strict=True)]
    assert len(then) > 75
    assert np.mean(then) > 0.75


def test_twenty_correlation_times_are_enough_to_measure_it():
    series = lfilter([1], decaying(0.9), np.random.default_rng(4).normal(size=(40, 380)))
    assert np.median([correlation_samples(one) for one in series]) == pytest.approx(19, rel=0.4)


@pytest.mark.parametrize(
    "drift", [lambda t: 3 * np.exp(-t / 200), lambda t: 10 * np.minimum(t / 2000, 1)]
)
def test_the_advised_length_outgrows_a_drift_that_has_ended(drift):
    series = np.random.default_rng(5).normal(size=100_000) + drift(np.arange(100_000))
    assert not average(series[:2000]).reliable
    assert not average(series[:4000]).reliable  # so that "twice as long" would be bad advice
    assert average(series[: round(2000 * growth_needed(series[:2000]))]).reliable


def test_the_error_of_a_half_way_point_is_its_scatter():
    x, rng = np.linspace(1, 2, 5), np.random.default_rng(0)
    curve, errors = 3 - np.tanh(4 * (x - 1.5)), np.full(5, 0.08)
    found = np.array([half_way(x, rng.normal(curve, errors), errors) for _ in range(25)])
    assert abs(found[:, 0].mean() - 1.5) < 3 * found[:, 0].std() / 5
    assert found[:, 1].mean() == pytest.approx(found[:, 0].std(), rel=0.4)
    assert half_way(x, curve, 10 * errors) is None
