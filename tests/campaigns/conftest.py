import pytest

# For tests of workers, queues and databases, in which the forces do not matter.
CHEAP = """\
name: tiny
structure: {builder: crystal, formula: Cu, lattice: fcc, a: 3.6 A}
engine: {name: ase, calculator: ase.calculators.emt.EMT, seconds_per_step: 0.01}
dynamics: {timestep: 1 fs, equilibration: 2 steps, production: 8 steps, frame_interval: 1 steps}
ladders: [{name: up, temperature: 1500 K, pressure: [1 GPa, 2 GPa]}]
"""


@pytest.fixture(scope="session")
def cheap():
    return CHEAP


@pytest.fixture(scope="session")
def work_here():
    """Run a submitted campaign as a worker does, without starting one. Gives its rungs' rows."""
    from aimd_flows.campaigns.session import Session
    from aimd_flows.execution.worker import _launch_next
    from aimd_flows.studies.ladder.results.listing import rows

    def work_here(home, name):
        with Session(home) as session, pytest.MonkeyPatch.context() as patch:
            patch.setenv("AIMD_FLOWS_HOME", str(home))
            session.resume(name)
            while _launch_next(session.store, session.launchpad, {name: session.home}):
                pass
            return rows(session.store, {"campaign_id": name})

    return work_here
