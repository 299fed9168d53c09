"""What can be said of a `coexistence` study before it runs: refusals, warnings and its cost."""

import math
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from aimd_flows.analysis.free_energy.reweighting import WALKERS
from aimd_flows.engines.continuity import require_continuous_energy
from aimd_flows.engines.limits import dft_warnings
from aimd_flows.engines.registry import SURROGATE
from aimd_flows.errors import InputError, RunError
from aimd_flows.md.declared import MDRun, Stop
from aimd_flows.md.dynamics import check_atoms, default_timestep_fs, draw_velocities
from aimd_flows.md.running import initial_state, run_md
from aimd_flows.spec.model import IONS, electronic_temperature, is_frozen, is_own_dft
from aimd_flows.spec.rungs import ONE_STEP
from aimd_flows.structures.cells import scaled_to_density
from aimd_flows.structures.liquid import is_hopelessly_dense
from aimd_flows.studies.coexistence import runs, sampling
from aimd_flows.studies.coexistence.placing import usual_window_count
from aimd_flows.studies.protocol import Study
from aimd_flows.views.formats import duration

_FEWEST_ATOMS, _FEW_ATOMS = 16, 100
_LONGEST_TIMESTEPS = 8  # of the usual one, which is as far as `choose_timestep` goes
_TIMED_STEPS, _SLOWEST_TIMED_S = 100, 0.05
_BIAS_S = 1.5e-5  # for one atom and one step, on an order parameter other than the density


def check(study: Study, first_pass_s: float) -> list[str]:
    """Raises InputError, or gives warnings. `first_pass_s` is of one temperature."""
    engine, atoms = study.engine_for_estimates(), study.atoms
    check_atoms(atoms)
    if len(atoms) < _FEWEST_ATOMS:
        raise InputError(
            f"structure: {len(atoms)} atoms cannot hold two fluids. Give it some hundreds, with "
            "`atoms` or `repeat`."
        )
    if not engine.capabilities.stress:
        raise InputError(
            "engine: it gives no stress, which coexistence needs. Choose one that does."
        )
    if is_own_dft(study.engine) and electronic_temperature(study.engine) == IONS:
        raise InputError(
            "engine.electronic_temperature: free energies need one fixed Hamiltonian, and these "
            "electrons would follow the ions. Give them a temperature of their own."
        )
    if study.engine["name"] == SURROGATE and not is_frozen(
        study.engine
    ):  # it refuses if it has yet to learn
        with TemporaryDirectory() as scratch:
            engine.calculator(atoms, Path(scratch))
    densest = scaled_to_density(atoms, highest := study.keys.density_g_cm3[1])
    if is_hopelessly_dense(densest):
        raise InputError(
            f"density: the structure's atoms would overlap at {highest:g} g/cm3. Check the unit, "
            "or end the range lower."
        )
    if not is_frozen(study.engine):  # which is continuous by construction
        require_continuous_energy(engine, study.engine, densest, min(study.keys.temperature_K))
    return [*limits(study), *_time_warnings(study, first_pass_s)]


def limits(study: Study) -> list[str]:
    """What the study cannot check for itself."""
    found = dft_warnings(study.engine, scaled_to_density(study.atoms, study.keys.density_g_cm3[1]))
    if study.engine["name"] == SURROGATE and not is_frozen(study.engine):
        found.append(
            "The surrogate is not refitted or checked against DFT here. Where its training set "
            "had no such states, it is extrapolating."
        )
    longest_fs = _LONGEST_TIMESTEPS * default_timestep_fs(study.atoms)
    if (study.keys.timestep_fs or 0) > longest_fs:
        found.append(
            f"A timestep over {longest_fs:g} fs may bias the answer, and yours is not tested. "
            "Without that key the study chooses one."
        )
    if len(study.atoms) < _FEW_ATOMS:
        found.append(
            f"With {len(study.atoms)} atoms the answer depends on the size of the cell, which its "
            "errors do not cover. Repeat it with more."
        )
    if len(set(study.atoms.numbers)) > 1:
        found.append(
            "Both fluids have the cell's own composition. That is right for a compound. The phases "
            "of a mixture differ in theirs, and coexist over a range of pressures."
        )
    return found


def first_pass_seconds(study: Study) -> float:
    """Of one core, for the survey and the first run of the windows at one temperature."""
    low, high = study.keys.density_g_cm3
    steps = len(sampling.survey_densities(low, high)) * (runs.STAGE_STEPS + runs.RESCALING_STEPS)
    windows = usual_window_count(math.log(high / low), len(study.atoms))
    steps += round(windows) * sampling.FIRST_ITEMS * runs.ITEM_STEPS
    on_atoms = dict(study.keys.order_parameter)["name"] != "density"
    return WALKERS * steps * (_step_seconds(study) + on_atoms * _BIAS_S * len(study.atoms))


def _step_seconds(study: Study) -> float:
    """LAMMPS is timed, since it only guesses the cost of a pair style."""
    engine, atoms = study.engine_for_estimates(), study.atoms
    run = MDRun(
        ensemble="npt",
        timestep_fs=default_timestep_fs(atoms) / 100,  # so that nothing can happen
        temperature_K=max(study.keys.temperature_K),
        pressure_GPa=0.0,
        barostat_time_fs=1000.0,
        sample_interval_steps=runs.SAMPLE_STEPS,
        stop=Stop(steps=_TIMED_STEPS),
    )
    middle = scaled_to_density(atoms, float(np.mean(study.keys.density_g_cm3)))
    seconds = engine.estimate(middle, ONE_STEP).seconds_per_step
    if not hasattr(engine, "declared_dynamics") or seconds > _SLOWEST_TIMED_S:
        return seconds
    draw_velocities(middle, run.temperature_K, np.random.default_rng(0))
    with suppress(RunError), TemporaryDirectory() as scratch:
        state = run_md(engine, run, initial_state(middle, 0), Path(scratch), steps=1).state
        began = time.process_time()
        run_md(engine, run, state, Path(scratch))
        return (time.process_time() - began) / _TIMED_STEPS
    return seconds


def _time_warnings(study: Study, first_pass_s: float) -> Iterator[str]:
    if math.isinf(study.budget_s):
        most_s = sampling.usual_seconds(first_pass_s, mending=True)
        yield (
            "With no `budget`, a temperature whose checks fail at first may take up to "
            f"{duration(most_s)} of one core."
        )
    elif study.budget_s < (needed_s := 2 * first_pass_s * len(study.keys.temperature_K)):
        yield f"The budget is probably too small for an answer. Allow {duration(needed_s)} or more."
