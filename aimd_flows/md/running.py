"""Run declared dynamics on an engine: natively if it can, and otherwise on its ASE calculator."""

import math
from contextlib import closing
from pathlib import Path
from typing import Literal, NamedTuple, Protocol, TypedDict

import numpy as np
from ase import Atoms
from ase.calculators.calculator import BaseCalculator

from aimd_flows.errors import InputError, RunError
from aimd_flows.md.declared import MDRun
from aimd_flows.md.dynamics import Dynamics, check_atoms
from aimd_flows.md.forces import Evaluation
from aimd_flows.md.hamiltonian import Hamiltonian

STATE_FORMAT = 1
_ENTROPY_TERM = "entropy_term_eV"


class MDState(TypedDict):
    """The whole state of a run, fit for `job.commit(item, carry=state)`. Read it, but do not edit.

    To change the atoms, the noise or the schedule's clock, begin again with `initial_state`.
    """

    format: int
    atoms: Atoms  # unwrapped, with their momenta
    step: int
    seed: int
    sites_A: np.ndarray
    integrator: dict[str, np.ndarray]  # the thermostat, the barostat and the random state


class MDResult(NamedTuple):
    series: dict[str, np.ndarray]  # "step" and each observable, at this call's samples
    state: MDState
    stopped: Literal["steps", "below", "above"] | None  # None: the run is not over


class Integrator(Protocol):
    """What an engine's `declared_dynamics(run, state)` gives, or None for a run beyond it."""

    def step(self, count: int) -> None:
        """Take so many steps."""

    def frame(self) -> Atoms:
        """The atoms now."""

    def observe(self) -> dict[str, float]:
        """All of `OBSERVABLES`, and the order parameters that the run names."""

    def export_state(self) -> dict[str, np.ndarray]:
        """For the state's `integrator`."""

    def close(self) -> None:
        """Free what it holds."""


class HasCalculator(Protocol):
    """Any engine. One whose free energy depends on T has a true `electrons_follow_ions`."""

    def calculator(
        self, atoms: Atoms, folder: Path, temperature_K: float | None = None
    ) -> BaseCalculator: ...


def initial_state(atoms: Atoms, seed: int, sites_A: np.ndarray | None = None) -> MDState:
    """The state at step 0.

    Args:
        atoms: With their momenta, as from `md.dynamics.draw_velocities`. They are copied.
        seed: Of a stochastic thermostat. Runs that are to be independent need different ones.
        sites_A: Of any tethers, [atoms, 3], by default the positions. They are shifted to share the
            atoms' centre of mass, which never moves.
    """
    check_atoms(atoms)
    sites = np.array(atoms.positions if sites_A is None else sites_A, dtype=float)
    if sites.shape != atoms.positions.shape:
        raise InputError(f"sites_A: give one position for each of the {len(atoms)} atoms.")
    sites += np.average(atoms.positions - sites, axis=0, weights=atoms.get_masses())
    return MDState(
        format=STATE_FORMAT,
        atoms=atoms.copy(),
        step=0,
        seed=int(seed),
        sites_A=sites,
        integrator={},
    )


def run_md(
    engine: HasCalculator, run: MDRun, state: MDState, folder: Path, steps: int | None = None
) -> MDResult:
    """Go on from `state`, which is left as it is. The same arguments give the same result.

    Args:
        engine: Such as a job's. Each call starts its calculator, or LAMMPS, afresh.
        run: What to run. Raising its `stop.steps` extends a run that has ended.
        state: From `initial_state`, or from an earlier call.
        folder: For any files of the engine's.
        steps: The most to take in this call, so that a job can commit. None runs to the end.
    """
    if state["format"] != STATE_FORMAT:
        raise RunError(
            f"The state of the dynamics is not in format {STATE_FORMAT}. Continue with the version "
            "of aimd-flows that wrote it."
        )
    if steps is not None and steps < 1:
        raise InputError(f"steps: must be at least 1, not {steps}.")
    step, interval, names = state["step"], run.sample_interval_steps, run.sampled
    last = run.stop.steps if steps is None else min(run.stop.steps, step + steps)
    samples: list[dict[str, float]] = []
    follows = getattr(engine, "electrons_follow_ions", False)
    with closing(_integrator(engine, run, state, folder)) as integrator:

        def sample() -> Literal["below", "above"] | None:
            samples.append(integrator.observe() | {"step": step})
            if not follows:  # the Hamiltonian then does not depend on the temperature
                samples[-1][_ENTROPY_TERM] = 0.0
            elif _ENTROPY_TERM in names and _ENTROPY_TERM not in samples[-1]:
                raise InputError(
                    f"observables: the engine gives no {_ENTROPY_TERM} at each step. Give its "
                    "electrons a temperature of their own."
                )
            if broken := [name for name in names if not math.isfinite(samples[-1][name])]:
                raise RunError(
                    f"The dynamics blew up: {broken[0]} was not finite at step {step}. Try a "
                    "shorter timestep."
                )
            return run.stop.crossed(samples[-1])

        crossed = sample() if step == 0 else None
        while step < last and not crossed:
            count = min(last - step, interval - step % interval)
            integrator.step(count)
            step += count
            if step % interval == 0 or step == run.stop.steps:
                crossed = sample()
        end = state.copy()
        end["atoms"], end["step"] = integrator.frame().copy(), step
        end["integrator"] = integrator.export_state()
    series = {name: np.array([row[name] for row in samples]) for name in ("step", *names)}
    return MDResult(series, end, crossed or ("steps" if step >= run.stop.steps else None))


def _integrator(engine: HasCalculator, run: MDRun, state: MDState, folder: Path) -> Integrator:
    native = getattr(engine, "declared_dynamics", None)
    if native and (integrator := native(run, state)):
        return integrator
    atoms = state["atoms"].copy()
    atoms.calc = engine.calculator(atoms, folder, run.temperature_K)
    return _OnCalculator(atoms, run, state)


class _OnCalculator:
    def __init__(self, atoms: Atoms, run: MDRun, state: MDState) -> None:
        self._hamiltonian = Hamiltonian(run, atoms, state["sites_A"])
        self._step, self._engine_eV = state["step"], math.nan
        pressure = "pressure_GPa" in run.sampled
        self._dynamics = Dynamics.under(atoms, run.conditions(state["seed"]), self._terms, pressure)
        self._dynamics.import_state(state["integrator"])
        # The first forces belong to this step's λ, and not to the next one's.
        if math.isnan(self._dynamics.observe()["pressure_GPa"]) and pressure:
            raise InputError("observables: the engine gives no stress. Remove pressure_GPa.")

    def step(self, count: int) -> None:
        for _ in range(count):
            self._step += 1
            self._dynamics.step()

    def frame(self) -> Atoms:
        return self._dynamics.atoms

    def observe(self) -> dict[str, float]:
        terms = self._hamiltonian.observe(self._step, self.frame(), self._engine_eV)
        found = self._dynamics.observe() | terms
        results = getattr(self.frame().calc, "results", {})
        if "entropy_term" in results:
            found[_ENTROPY_TERM] = float(results["entropy_term"])
        return found

    def export_state(self) -> dict[str, np.ndarray]:
        return self._dynamics.export_state()

    def close(self) -> None:
        """The calculator is its engine's to close."""

    def _terms(self, atoms: Atoms, engine: Evaluation) -> Evaluation:
        self._engine_eV = engine.free_energy_eV
        return self._hamiltonian.total(self._step, atoms, engine)
