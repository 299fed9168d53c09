"""Damaged files give a result or an InputError, and quickly. Whole ones give their values."""

import gzip
import re
import shutil
import time
from collections import Counter
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.build import bulk
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from aimd_flows.campaigns.cpmd.imported_spec import describe_run
from aimd_flows.engines.cpmd.finished import find_md_input, read_own_run
from aimd_flows.errors import InputError
from aimd_flows.io import Hints
from aimd_flows.postprocessing.frame_source import FrameSource
from aimd_flows.spec.rungs import plan_rungs
from aimd_flows.structures import read_structure
from aimd_flows.studies.ladder.lines.table import lines_in
from aimd_flows.studies.ladder.tables import read_table
from aimd_flows.studies.ladder.verdicts.classify import verdict_records

DATA = Path(__file__).parent / "data"
TABLE = (DATA / "phosphorus-densities.csv").read_text()
CAMPAIGN = """\
name: any
seed: 3
replicas: 2
structure: {builder: p4-liquid, atoms: 8, cell: fcc, density: 1.5 g/cm3}
engine: {name: cpmd, method: cp, cutoff: 25 Ry, keywords: {cpmd: [MEMORY BIG]}}
dynamics: {timestep: 4 a.u., melt: 1 ps, target_error: {gap: 0.1 eV}, max_production: 9 ps}
ladders:
  - &first {name: a, temperature: 1500 K, pressure: {from: 1 GPa, to: 3 GPa, step: 1 GPa}}
  - {<<: *first, name: b, after: {ladder: a, pressure: 2 GPa}, search: {resolution: 0.1 GPa}}
"""
ODD_WORDS = [
    *(
        b"",
        b"0",
        b"-1",
        b"1e400",
        b"1e-320",
        b"nan",
        b"inf",
        b"9" * 30,
        b"9" * 5000,
        b"1,5",
        b"***",
    ),
    *(
        b"null",
        b"[]",
        b"{}",
        b"[[1]]",
        b"{a: 1}",
        b"*first",
        b"!!binary x",
        b'"\\ud800"',
        b'"\\U99999999"',
    ),
    *(b"\n", b"\x00", b"\xff", b'"', b"&END", "²".encode(), b"1e9", b"up", b"nvt"),
]
seeded = settings(
    derandomize=True, database=None, deadline=3000, suppress_health_check=list(HealthCheck)
)


@st.composite
def damaged(draw, whole):
    """With a few words or lines replaced, repeated or cut."""
    for _ in range(draw(st.integers(1, 3))):
        pattern = draw(st.sampled_from([rb"[\w.+-]+", rb"[\d.]+", rb"[^\n]*\n"]))
        if spans := [found.span() for found in re.finditer(pattern, whole)]:
            start, end = spans[draw(st.integers(0, len(spans) - 1))]
            new = draw(
                st.sampled_from([*ODD_WORDS, whole[start:end] * 2, None]) | st.binary(max_size=3)
            )
            whole = whole[:start] if new is None else whole[:start] + new + whole[end:]
    return whole


def outcomes(read, inputs, examples):
    """How many of the inputs `read` took, and how many it refused in so many words."""
    counts = Counter()

    @settings(seeded, max_examples=examples)
    @given(inputs)
    def attempt(value):
        try:
            read(value)
            counts["read"] += 1
        except InputError as error:
            assert len(str(error).split()) > 3
            counts["refused"] += 1

    attempt()
    return counts["read"], counts["refused"]


def test_campaign_files(load):
    def read(text):
        assert (rungs := plan_rungs(load(text=text)))
        return rungs

    assert [rung.point.pressure_GPa for rung in read(CAMPAIGN.encode())[:3]] == [1, 2, 3]
    assert all(outcomes(read, damaged(CAMPAIGN.encode()), 250))


def test_tables(tmp_path):
    def read(text):
        (tmp_path / "table.csv").write_bytes(text)
        assert (verdicts := verdict_records(lines_in(read_table(tmp_path / "table.csv", str)), {}))
        return verdicts

    assert read(TABLE.encode())
    assert all(outcomes(read, damaged(TABLE.encode()), 100))


def test_structures(tmp_path):
    clean, path = DATA / "dft" / "p8-cubic.xyz", tmp_path / "start.xyz"

    def read(text):
        """Whatever is read has the positions that the text has."""
        path.write_bytes(text)
        atoms = read_structure(path)
        assert np.isfinite(atoms.positions).all()
        rows = [line.split()[1:4] for line in text.strip().splitlines()[2 : 2 + len(atoms)]]
        assert np.array_equal(atoms.positions, np.array(rows, dtype=float))
        return atoms

    assert read(clean.read_bytes()) == ase.io.read(clean)
    assert all(outcomes(read, damaged(clean.read_bytes()), 100))


@pytest.mark.parametrize(
    "name",
    [
        "lammps-real-units/run.lammpstrj",
        "lammps-data-refused/si.data",
        "cif-setting/black-p.cif",
        "xdatcar-variants/XDATCAR_hash",
        "other-formats-refused/OUTCAR",
        "other-formats-refused/run.gro",
        "other-formats-refused/run.pdb",
    ],
)
def test_other_programs_files(tmp_path, name):
    clean, path = DATA / "files" / name, tmp_path / Path(name).name

    def read(text):
        path.write_bytes(text)
        hints = Hints(elements=["P"] if "lammpstrj" in name else None)
        assert (frames := list(FrameSource([path], hints=hints).frames()))
        return frames

    assert set(read(clean.read_bytes())[-1].symbols) in ({"P"}, {"Si"})
    _, refused = outcomes(read, damaged(clean.read_bytes()), 30)
    assert refused


@st.composite
def damaged_folders(draw):
    source = DATA / "cpmd" / draw(st.sampled_from(["bo-nvt", "cp-npt-continued"]))
    file = draw(st.sampled_from([source / "cpmd.inp", *sorted(source.iterdir())]))
    return file, draw(damaged(file.read_bytes()))


def test_cpmd_folders(tmp_path):
    def read(change):
        file, text = change
        shutil.rmtree(folder := tmp_path / "run", ignore_errors=True)
        shutil.copytree(file.parent, folder)
        (folder / file.name).write_bytes(text)
        md = find_md_input(folder, folder / "cpmd.inp")[1]
        run = read_own_run(folder, md)
        plan_rungs(describe_run("any", "cpmd.inp", md, run, None))
        steps = [row["step"] for segment in run.segments() for row in segment.series]
        assert steps == sorted(set(steps))
        return steps

    clean = DATA / "cpmd" / "bo-nvt" / "cpmd.inp"
    assert read((clean, clean.read_bytes())) == list(range(1, 11))
    assert all(outcomes(read, damaged_folders(), 200))


@pytest.mark.parametrize("name", ["a.xyz", "a.cif", "POSCAR", "a.lammps-data"])
def test_a_structure_as_people_save_it(tmp_path, name):
    options = {"masses": True} if "lammps" in name else {}
    ase.io.write(path := tmp_path / name, bulk("NaCl", "rocksalt", a=5.64), **options)
    clean, text = read_structure(path), path.read_text()
    for saved in (
        text.rstrip().encode(),
        f"\n{text}\n \n".encode(),
        text.replace("\n", " \r\n").encode("utf-8-sig"),
        text.replace("\n", "\r").encode("utf-16"),
        text.replace("  ", "\t").encode(),
        text.replace("  ", " \N{NO-BREAK SPACE}").encode(),
        gzip.compress(text.encode()),
    ):
        (path := tmp_path / f"saved {name}").write_bytes(saved)
        assert read_structure(path) == clean, saved[:60]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
def test_a_structure_saved_on_windows(tmp_path, encoding):
    clean, saved = DATA / "dft" / "p8-cubic.xyz", tmp_path / "My Start.XYZ"
    saved.write_text(clean.read_text(), encoding, newline="\r\n")
    assert read_structure(saved) == read_structure(clean)


def test_decimal_commas_are_read_unless_they_could_mark_thousands(tmp_path):
    (path := tmp_path / "table.csv").write_text(TABLE.replace(",", ";").replace(".", ","))
    assert read_table(path, str) == read_table(DATA / "phosphorus-densities.csv", str)
    path.write_text("temperature_K;pressure_GPa;density_g_cm3;ensemble\n1,500;1;2;npt\n")
    with pytest.raises(InputError, match="line 2: temperature_K is '1,500'"):
        read_table(path, str)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("a: " + "[" * 400_000, "nested too deeply"),
        ("a: [" + "1," * 400_000 + "]", "more than 30000 values"),
        (
            "a0: &a0 [1]\n"
            + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]\n" for i in range(12)),
            "aliases",
        ),
        ("#" * 1_000_001, "at most 1000000 bytes"),
    ],
    ids=["depth", "values", "aliases", "bytes"],
)
def test_too_much_is_refused_quickly(load, text, complaint):
    began = time.process_time()
    with pytest.raises(InputError, match=complaint):
        load(text=text)
    assert time.process_time() - began < 5
