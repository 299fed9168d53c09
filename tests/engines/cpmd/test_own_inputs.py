"""What people's own inputs mean. Where CPMD is installed, it is asked whether it agrees."""

import re

import numpy as np
import pytest
from ase import units

from aimd_flows.campaigns.cpmd.imported_spec import describe_run
from aimd_flows.engines.cpmd import program, pseudopotentials
from aimd_flows.engines.cpmd.finished import find_md_input, read_own_run
from aimd_flows.engines.cpmd.input_reader import read_md_input
from aimd_flows.engines.cpmd.physics import FS_PER_AU
from aimd_flows.errors import InputError

INPUT = """\
&CPMD
MOLECULAR DYNAMICS
QUENCH BO
MAXSTEP
4
TEMPERATURE
900
{cpmd}
&END
&DFT
FUNCTIONAL LDA
{dft}
&END
&SYSTEM
SYMMETRY
14
CELL
9.0 1 1 0 0 0
CUTOFF
8
{system}
&END
&ATOMS
*P_GTH_LDA.psp
LMAX=P
4
1.5 1.5 1.4
1.5 -1.5 -1.5
-1.6 1.5 -1.5
-1.5 -1.5 1.5
{atoms}
&END
"""
NOSE, NPT = "NOSE IONS;1500 3000", "PARRINELLO-RAHMAN NPT"
TENSOR = "STRESS TENSOR;30 0 0;0 30 0;0 0 30"
FIXED = "CONSTRAINTS;FIX ATOMS;1 1;END CONSTRAINTS"


def written(folder, **sections):
    lines = {name: sections.get(name, "") for name in ("cpmd", "dft", "system", "atoms")}
    (folder / "md.inp").write_text(INPUT.format(**lines).replace(";", "\n"))
    return folder / "md.inp"


def ran(folder, **sections):
    folder.mkdir(exist_ok=True)
    chosen = pseudopotentials.choose("P", "lda", "gth", None)
    (folder / chosen.file).write_bytes(pseudopotentials.contents("P", "lda", chosen))
    text = written(folder, **sections).read_text()
    return program.run(folder, "md", text), read_own_run(folder, find_md_input(folder, None)[1])


# The lines of &CPMD and &SYSTEM, the thermostat that acts, and the targets in K and GPa.
ENSEMBLES = [
    ("", "", None, None, None),
    (NOSE, "", "Nosé-Hoover", 1500, None),
    ("BERENDSEN IONS;1500 100", "", "Berendsen", 1500, None),
    ("TEMPCONTROL IONS;1500 1", "", "velocity rescaling", 1500, None),
    ("TEMPCONTROL ELECTRONS;0.1 0.1", "", None, None, None),
    ("LANGEVIN WHITE;3000", "", "Langevin", 900, None),
    (f"BERENDSEN IONS;1500 100;{NOSE}", "", "Nosé-Hoover", 1500, None),
    (f"{NOSE};TEMPERATURE;300", "", "Nosé-Hoover", 300, None),
    (f"! {NOSE}", "", "Nosé-Hoover", 1500, None),
    (f"{NOSE};MAXITER ! at this TEMPERATURE;200", "", "Nosé-Hoover", 1500, None),
    (f"PARRINELLO RAHMAN NPT;{NOSE}", "PRESSURE;30", "Nosé-Hoover", 1500, 3),
    (f"{NPT};{NOSE}", TENSOR, "Nosé-Hoover", 1500, 3),
    (f"{NPT};{NOSE}", f"{TENSOR};ISOTROPIC CELL", "Nosé-Hoover", 1500, 0),
    (f"PARRINELLO-RAHMAN;{NOSE}", "PRESSURE;30", None, None, 3),
    ("PARRINELLO-RAHMAN;BERENDSEN IONS;1500 100", "PRESSURE;30", "Berendsen", 1500, 3),
    (f"{NPT};LANGEVIN WHITE;3000", "PRESSURE;30", None, None, 3),
    (NOSE, "PRESSURE;30", "Nosé-Hoover", 1500, None),
]


@pytest.mark.parametrize(("lines", "system", "thermostat", "kelvin", "GPa"), ENSEMBLES)
def test_the_thermostat_and_targets(tmp_path, lines, system, thermostat, kelvin, GPa):
    md = read_md_input(written(tmp_path, cpmd=lines, system=system))
    assert (md.thermostat, md.temperature_K) == (thermostat, kelvin)
    assert md.pressure_GPa == pytest.approx(GPa)
    assert bool(md.inexact) == (thermostat in ("Berendsen", "velocity rescaling"))


@pytest.mark.parametrize(
    ("lines", "system", "thermostat", "kelvin", "GPa"), ENSEMBLES[1:9] + ENSEMBLES[10:]
)
def test_cpmd_agrees_on_them(cpmd, tmp_path, lines, system, thermostat, kelvin, GPa):
    """A thermostat acts if the path differs from that of a run from the same start without it."""
    printed, run = ran(tmp_path / "with", cpmd=lines, system=system)
    start_K = re.search(r"RESCALING IONIC TEMP FROM .* TO +(\S+)", printed)[1]
    barostat = "".join(re.findall("PARRINELLO[^;]*;", lines))
    free = ran(tmp_path / "without", cpmd=f"{barostat}TEMPERATURE;{start_K}", system=system)[1]
    paths = run.columns["temperature_K"], free.columns["temperature_K"]
    assert np.allclose(*paths, rtol=0, atol=1e-2) == (thermostat is None)
    if kelvin:
        assert float(start_K) == pytest.approx(kelvin)
    kbar = re.search(r"REFERENCE (?:PRESSURE|STRESS TENSOR)\(KBAR\): *(\S+)", printed)
    assert (float(kbar[1]) / 10 if kbar else None) == pytest.approx(GPa)
    assert not [note for note in run.notes if "has another" in note]


@pytest.mark.parametrize(
    ("sections", "note", "exact"),
    [
        ({"cpmd": "ANNEALING IONS;0.99"}, "anneals", False),
        ({"cpmd": "ANNEAL;0.99 0.99 0.99"}, "anneals", False),
        ({"cpmd": "DAMP IONS;0.1"}, "damps", False),
        ({"cpmd": f"{NOSE};TEMPERATURE RAMP;300 900 0.1"}, "ramps", False),
        ({"cpmd": NOSE, "atoms": FIXED}, "constraints", False),
        ({"cpmd": NOSE, "atoms": "META DYNAMICS COLLECTIVE VARIABLES"}, "metadynamics", False),
        ({"cpmd": NPT, "system": "STRESS TENSOR;30 0 0 0 0 0 0 0 0"}, "not hydrostatic", True),
        ({"cpmd": NPT, "system": f"{TENSOR};ISOTROPIC CELL"}, "0 GPa, not 3", True),
        ({"cpmd": f"PARRINELLO-RAHMAN;{NOSE}"}, "ignores NOSE IONS", True),
        ({"cpmd": "RESTART ALL"}, "cell came from a RESTART", True),
        ({"cpmd": "EXTRAPOLATE WFN CSTEPS=2;4"}, "converged or not", True),
        ({"cpmd": "# LSD"}, "obeys the line '# LSD'", True),
        ({"system": "CHARGE;2"}, "charged", True),
    ],
)
def test_what_changes_the_meaning_of_the_means_is_noted(tmp_path, sections, note, exact):
    md = read_md_input(written(tmp_path, **sections))
    (found,) = md.notes
    assert note in found and (md.inexact is None) == exact


def test_harmless_lines_change_nothing(tmp_path):
    plain = read_md_input(written(tmp_path))
    lines = f"!LSD;{' ' * 80}LSD;TIMESTEP ELECTRONS;3;ANNEALING ELECTRONS;0.9;VDW CORRECTION OFF"
    system = "CHECK SYMMETRY OFF;REFERENCE CELL;12 1 1 0 0 0;CHARGE;0"
    atoms = "CONSTRAINTS;FIX COM;END CONSTRAINTS"
    md = read_md_input(written(tmp_path, cpmd=lines, system=system, atoms=atoms, dft="NEWCODE"))
    assert (md.conditions, md.notes, md.model) == (plain.conditions, [], {})


@pytest.mark.parametrize(
    ("sections", "model"),
    [
        ({"cpmd": "LSD", "system": "MULTIPLICITY;3"}, {"spin": "LSD, MULTIPLICITY 3"}),
        ({"system": "CHARGE;-2"}, {"charge": -2}),
        ({"system": "KPOINTS MONKHORST-PACK;2 2 2"}, {"kpoints": "KPOINTS MONKHORST-PACK 2 2 2"}),
        ({"cpmd": "VDW CORRECTION"}, {"dispersion": "VDW CORRECTION"}),
        ({"cpmd": "FREE ENERGY;ELECTRON TEMPERATURE;3000"}, {"electronic_temperature_K": 3000}),
        ({"cpmd": "FREE-ENERGY FUNCTIONAL"}, {"electronic_temperature_K": 0}),
        ({"dft": "HFX_SCALE;0.3"}, {"other_model_keywords": ["HFX_SCALE 0.3"]}),
        ({"system": "DENSITY CUTOFF;90"}, {"other_model_keywords": ["DENSITY CUTOFF 90"]}),
    ],
)
def test_the_model_is_stored_with_the_campaign(recorded, tmp_path, sections, model):
    folder, md = recorded("bo-nvt"), read_md_input(written(tmp_path, **sections))
    assert (md.model, md.cutoff_Ry) == (model, 8)
    run = read_own_run(folder, find_md_input(folder, None)[1])
    assert describe_run("name", "md.inp", md, run, None).engine.items() >= model.items()


def test_timestep_method_masses_and_functional(tmp_path):
    lines = "TIMESTEP IONS;40;TIMESTEP ELECTRON;3;DAVIDSON DIAGONALIZATION"
    dft = "FUNCTIONAL PBE ! as before"
    md = read_md_input(written(tmp_path, cpmd=lines, dft=dft, atoms="ISOTOPES;32.0 ! heavy"))
    assert (md.timestep_fs, md.method, md.functional) == (40 * FS_PER_AU, "bo", "PBE")
    assert md.atoms.get_masses().tolist() == [32] * 4


@pytest.mark.parametrize(
    "sections",
    [
        {"cpmd": "NOSE IONS CAFES;2"},
        {"cpmd": "NOSE IONS LOCAL;2"},
        {"cpmd": "PARRINELLO-RAHMAN SHOCK"},
        {"cpmd": "MOLECULAR DYNAMICS FILE"},
        {"cpmd": "MOLECULAR DYNAMICS EH"},
        {"cpmd": "USE_MTS"},
        {"cpmd": "PATH INTEGRALS"},
        {"cpmd": "TRAJ BIN"},
        {"system": "SURFACE"},
    ],
)
def test_other_kinds_of_dynamics_are_refused_by_name(tmp_path, sections):
    (line,) = (text.split(";")[0] for text in sections.values())
    with pytest.raises(InputError, match=f"{line}' cannot be imported"):
        read_md_input(written(tmp_path, **sections))


@pytest.mark.parametrize(
    ("sections", "freedom"), [({"cpmd": "NOSE IONS MASSIVE;900 3000"}, 12), ({"atoms": FIXED}, 9)]
)
def test_the_kinetic_energy_is_the_velocities_even_with_no_output(
    cpmd, tmp_path, sections, freedom
):
    printed, _ = ran(tmp_path, **sections)
    assert re.search(rf"DEGREES OF FREEDOM FOR SYSTEM: +{freedom}\n", printed)
    (tmp_path / "md.out").unlink()
    run = read_own_run(tmp_path, find_md_input(tmp_path, None)[1])
    kinetic_eV = [frame.get_kinetic_energy() for _, frame in run.files.frames()]
    assert run.columns["kinetic_energy_eV"] == pytest.approx(kinetic_eV, rel=1e-3)
    assert 2 * kinetic_eV[0] / units.kB / run.columns["temperature_K"][0] == pytest.approx(
        freedom, 1e-3
    )
