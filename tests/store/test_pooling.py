import ase.io
import pytest
from ase.build import bulk

from aimd_flows.errors import InputError
from aimd_flows.studies.ladder.results.pooling import require_alike


def pool(*specs):
    require_alike(None, [{"name": spec.name, "spec": spec.model_dump()} for spec in specs])


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ("engine.basis=gth-dzvp", "basis"),
        ("engine.cutoff=100 Ry", "cutoff"),
        ("engine.electronic_temperature=9000 K", "electronic_temperature"),
        ("engine.xc=pbe", "xc"),
    ],
)
def test_different_models_share_no_phase_diagram(load, change, named):
    with pytest.raises(InputError, match=f"differ in their model.*engine.{named}"):
        pool(load(), load(change))


def test_size_and_numerical_settings_may_differ(load):
    pool(load(), load("structure.atoms=8", "engine.scf_tolerance=1e-5", "dynamics.timestep=2 fs"))
    with pytest.raises(InputError, match=r"elements \(P against C\)"):
        pool(load(), load("structure={builder: carbon-liquid, atoms: 8}"))


def test_different_compositions_share_no_phase_diagram(load, tmp_path):
    def alloy(cells, carbons):
        atoms = bulk("Si", cubic=True).repeat((cells, 1, 1))
        atoms.symbols[:carbons] = "C"
        ase.io.write(tmp_path / "alloy.xyz", atoms)
        return load("structure={file: alloy.xyz}")

    pool(alloy(1, 1), alloy(2, 2))
    with pytest.raises(InputError, match=r"composition \(CSi7 against C7Si\)"):
        pool(alloy(1, 1), alloy(1, 7))
