"""This package's engine."""

import time

import numpy as np
from cases import Steps

from aimd_flows import PySCFCalculator
from aimd_flows.engines.pyscf.cost import estimate_cost
from aimd_flows.engines.pyscf.method import resolve_method
from aimd_flows.engines.pyscf.threads import thread_count
from aimd_flows.md.dynamics import Dynamics
from aimd_flows.spec.kpoints import kpoints_of, read_kpts


def run(case, steps, ensemble="npt", memory_GB=None):
    """With no steps, the one entry is the whole of a cold single point."""
    atoms, began = case.start(), time.perf_counter()
    atoms.calc = calculator = PySCFCalculator(
        case.xc,
        case.basis,
        case.cutoff_Ry,
        case.temperature_K,
        max_memory_GB=memory_GB,
        kpts=case.kpts,
    )
    if not steps:
        atoms.get_stress()
        notes = {"SCF retries": calculator.results["scf_retries"], "gap, eV": calculator.get_gap()}
        cycles = calculator.results["scf_iterations"]
        return Steps([time.perf_counter() - began], [cycles], [np.nan], notes)
    method = resolve_method(atoms.symbols, case.xc, case.basis, case.cutoff_Ry)
    cost = estimate_cost(atoms, method, kpoints_of(read_kpts(case.kpts), atoms), thread_count())
    dynamics = Dynamics(atoms, ensemble, case.timestep_fs, case.temperature_K, case.pressure_GPa)
    dynamics.observe()
    done, coarse, gaps, retries = Steps(), [], [], calculator.results["scf_retries"]
    for _ in range(steps):
        began = time.perf_counter()
        dynamics.step()
        done.conserved_eV.append(dynamics.observe()["conserved_energy_eV"])
        done.seconds.append(time.perf_counter() - began)
        done.iterations.append(calculator.results["scf_iterations"])
        coarse.append(calculator.results["scf_coarse_iterations"])
        retries += calculator.results["scf_retries"]
        gaps.append(calculator.get_gap())
    done.notes = {
        "coarse iterations": np.mean(coarse[steps // 2 :]),
        "SCF retries": retries,
        "gap, eV": np.mean(gaps),
        "estimated s": cost.seconds_per_step,
        "estimated GB": min(cost.memory_GB, memory_GB or np.inf),
    }
    return done
