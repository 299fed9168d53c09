"""Models with known answers. The critical temperature is 1, or 3000 K."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.signal import lfilter

from aimd_flows.studies.ladder.lines.states import state_from
from aimd_flows.studies.ladder.lines.table import Entry

CRITICAL_K = 3000.0


class Models:
    @staticmethod
    def ordered_fraction(field, t, limit=0.0):
        """s in t ln[s/(1 - s)] + 2(1 - 2s) = field. Under t = 1 it changes branch at `limit`."""
        logit = np.linspace(-40, 40, 8001)
        s = 1 / (1 + np.exp(-logit))
        fields = t * logit + 2 * (1 - 2 * s)
        stable = 4 * s * (1 - s) <= t
        low, high = (
            np.interp(field, fields[stable & side], s[stable & side])
            for side in (logit <= 0, logit >= 0)
        )
        return np.where(field > limit, high, low)

    @staticmethod
    def spinodal_field(t):
        s = (1 - np.sqrt(1 - t)) / 2
        return t * np.log(s / (1 - s)) + 2 * (1 - 2 * s)

    @staticmethod
    def van_der_waals(density, t):
        return 8 * t * density / (3 - density) - 3 * density**2

    @classmethod
    def coexistence(cls, t):
        """Pressure and both densities, from equal chemical potentials."""

        def roots(p):
            return np.sort(np.roots([3, -9, p + 8 * t, -3 * p]).real)[[0, 2]]

        def imbalance(p):
            x = roots(p)
            return np.diff(8 * t / 3 * np.log(x / (3 - x)) + 8 * t / (3 - x) - 6 * x)[0]

        turns = np.sort(np.roots([1, -6, 9, -4 * t]).real)[:2]
        top, bottom = cls.van_der_waals(turns, t)
        pressure = brentq(imbalance, max(bottom, 0) + 1e-9, top - 1e-9)
        return pressure, *roots(pressure)

    @staticmethod
    def noise(rng, count, memory=0.5):
        """Two rows of unit noise, and error bars for them as eleven blocks would give.

        Neighbouring rungs are correlated by `memory`, and the two signals by 0.7.
        """
        white = rng.normal(size=(2, count + 10))
        first, second = lfilter([(1 - memory**2) ** 0.5], [1, -memory], white)[:, 10:]
        errors = np.sqrt(rng.chisquare(10, (2, count)) / 10)
        return np.array([first, 0.7 * first + 0.51**0.5 * second]), errors

    @staticmethod
    def entries(ensemble="npt", direction=None, **columns):
        rows = zip(*np.broadcast_arrays(*map(np.atleast_1d, columns.values())), strict=True)
        named = (dict(zip(columns, (x.item() for x in row), strict=True)) for row in rows)
        return [
            Entry(state_from(row, f"{direction} {number}", ensemble), ensemble, direction, ())
            for number, row in enumerate(named)
        ]

    @classmethod
    def two_state(cls, rng, t, both_ways, overshoot=0.0, noise=None, gain=None):
        """An isotherm, and the pressure at which it changes branch on the way up."""
        count, reach = rng.integers(12, 26), rng.uniform(1.5, 4)
        field = np.linspace(-reach, reach, count) + reach * rng.uniform(-0.3, 0.3)
        gain = gain or rng.uniform(0.15, 0.35)
        noise = noise or rng.uniform(0.001, 0.006)
        softness = rng.uniform(0.01, 0.05)
        limit = overshoot * cls.spinodal_field(t) if t < 1 else 0.0
        found = []
        for way in (1, -1)[: 1 + both_ways]:
            s, pressure = cls.ordered_fraction(field, t, way * limit), 6 + field
            density = 1.5 * (1 + gain * s) * (1 + 4 * softness * pressure) ** 0.25
            shift, errors = cls.noise(rng, count)
            found += cls.entries(
                direction=way,
                temperature_K=t * CRITICAL_K,
                pressure_GPa=pressure,
                density_g_cm3=density * (1 + noise * shift[0]),
                density_error_g_cm3=density * noise * errors[0],
                enthalpy_eV_per_atom=0.1 * pressure - 0.3 * s + 2 * noise * shift[1],
                enthalpy_error_eV_per_atom=2 * noise * errors[1],
            )
        return found, 6 + limit

    @classmethod
    def fluid(cls, rng, t, noise=None, memory=0.5):
        """A van der Waals isotherm at fixed volumes, in reduced units."""
        count, noise = rng.integers(18, 31), noise or rng.uniform(0.001, 0.005)
        density = np.linspace(rng.uniform(0.08, 0.2), rng.uniform(2.0, 2.2), count)
        shift, errors = cls.noise(rng, count, memory)
        return cls.entries(
            "nvt",
            temperature_K=t * CRITICAL_K,
            density_g_cm3=density,
            pressure_GPa=cls.van_der_waals(density, t) + noise * shift[0],
            pressure_error_GPa=noise * errors[0],
        )


@pytest.fixture(scope="session")
def models():
    return Models


@pytest.fixture(scope="session")
def verdicts():
    from aimd_flows.studies.ladder.lines.table import lines_in
    from aimd_flows.studies.ladder.verdicts.classify import verdict_records

    return lambda entries, along=None: verdict_records(lines_in(entries, along), {})
