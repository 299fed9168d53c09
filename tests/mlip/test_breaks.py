"""Which frames show a break, and what the fit makes of their energies."""

import numpy as np
import pytest

from aimd_flows.engines.lammps.pod import design
from aimd_flows.mlip.pod.dissociation import Dissociation, DissociationMonitor
from aimd_flows.mlip.pod.potential import Potential
from aimd_flows.structures import p4_liquid

BOND_A = 2.14


def liquid(seed=0, atoms=8):
    return p4_liquid(atoms, 0.5, "cubic", np.random.default_rng(seed))


def opened(start, length_A):
    """Atom 0 is drawn straight out, until its three bonds have this length."""
    frame, base = start.copy(), start.positions[1:4].mean(axis=0)
    outward = start.positions[0] - base
    height = np.sqrt(length_A**2 - np.sum((start.positions[1] - base) ** 2))
    frame.positions[0] = base + height * outward / np.linalg.norm(outward)
    frame.info = {"length_A": length_A}
    return frame


def test_a_break_is_shown_from_before_it_on_its_last_climb_and_after():
    start = liquid()
    wrapped = start.copy()
    wrapped.positions[2] += start.cell[0]
    watcher = DissociationMonitor(wrapped, BOND_A)
    failed_try, last_climb = [2.8, 3.2, 3.5, 2.9], [3.1, 3.6, 4.0, 4.3]
    with pytest.raises(Dissociation) as broke:
        for length_A in [2.3] * 8 + failed_try + [2.4] * 9 + last_climb:
            frame = opened(start, length_A)
            frame.positions[2] += start.cell[0]
            watcher(frame)
    shown = {stage: frame.info["length_A"] for stage, frame in broke.value.frames}
    assert length_A == 4.3
    assert shown["barrier"] == 3.1 and shown["after"] in last_climb[1:]
    assert shown["before"] in [2.3, *failed_try]


def test_a_stretch_may_end_only_with_no_bond_stretched_or_added():
    start = liquid()
    watcher, touching = DissociationMonitor(start, BOND_A), start.copy()
    outward = start.positions[0] - start.positions[:4].mean(axis=0)
    place = start.positions[0] + 2.4 * outward / np.linalg.norm(outward)
    touching.positions[4:] = 2 * place - start.positions[:4] - (place - start.positions[0])
    found = []
    for frame in (opened(start, 2.4), opened(start, 2.9), touching):
        watcher(frame)
        found.append(watcher.whole)
    assert found == [True, False, False]


def test_the_fit_keeps_the_mean_barrier_even_where_forces_deny_it():
    pytest.importorskip("lammps", reason="needs the lammps extra")
    from ase.calculators.singlepoint import SinglePointCalculator

    pupil, taught = Potential.untrained("P", None, None), {"before": [], "barrier": []}
    for seed in range(20):
        start = liquid(seed, atoms=4)
        for stage, length_A, energy in (("before", 2.3, 0.0), ("barrier", 3.1, 2.0)):
            label = opened(start, length_A)
            label.rattle(0.15, seed=seed)
            label.info = {"stage": stage}
            label.calc = SinglePointCalculator(label, energy=energy, forces=np.zeros((4, 3)))
            earlier, pupil = pupil, pupil.with_label(stage, label, design(pupil.basis, label))
            taught[stage].append(label)

    def barrier_error_eV(potential):
        before, top = (
            np.mean([4 * potential.differences(x).energy_difference_eV_per_atom for x in labels])
            for labels in taught.values()
        )
        return top - before

    assert barrier_error_eV(earlier) < -1e-3  # one label short of the rule
    assert barrier_error_eV(Potential.unpacked(pupil.packed(), "")) == pytest.approx(0, abs=1e-6)
