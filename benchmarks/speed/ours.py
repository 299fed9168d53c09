"""This package's engine."""

import time

import numpy as np
from cases import Steps

from aimd_flows import PySCFCalculator
from aimd_flows.analysis.electronic.eigenvalues import homo_lumo_gap
from aimd_flows.engines.pyscf.cost import estimate_cost
from aimd_flows.engines.pyscf.method import resolve_method
from aimd_flows.engines.pyscf.threads import thread_count
from aimd_flows.md.dynamics import Dynamics


def run(case, steps, ensemble="npt", memory_GB=None):
    atoms = case.start()
    method = resolve_method(atoms.symbols, case.xc, case.basis, case.cutoff_Ry)
    cost = estimate_cost(atoms, method, thread_count(), memory_GB)
    atoms.calc = calculator = PySCFCalculator(
        case.xc, case.basis, case.cutoff_Ry, case.temperature_K, max_memory_GB=memory_GB
    )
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
        electrons = calculator.get_number_of_electrons()
        gaps.append(homo_lumo_gap(calculator.get_frontier_levels(), electrons))
    done.notes = {
        "coarse iterations": np.mean(coarse[steps // 2 :]),
        "SCF retries": retries,
        "gap, eV": np.mean(gaps),
        "estimated s": cost.seconds_per_step,
        "estimated GB": min(cost.memory_GB, memory_GB or np.inf),
    }
    return done
