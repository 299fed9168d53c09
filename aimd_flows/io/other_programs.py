"""Quantum ESPRESSO, CASTEP, DL_POLY and whatever else ASE reads, each with its own clock."""

import io
import re
from collections.abc import Iterator
from functools import partial
from itertools import chain

import ase.io
import numpy as np
from ase import Atoms, units
from ase.io import dlp4

from aimd_flows.errors import InputError
from aimd_flows.io import elements
from aimd_flows.io.cells import beside, cells_beside
from aimd_flows.io.reading import Frame, Reading
from aimd_flows.io.text import (
    NUMBER,
    Lines,
    bare_name,
    columns,
    is_blank,
    is_truncated,
    open_text,
    plain_file,
)

_ATOMIC_TIME_FS = units.AUT / units.fs


def ase_frames(reading: Reading, format: str) -> Iterator[Frame]:
    with plain_file(reading) as path:
        for atoms in ase.io.iread(path, ":", format, do_not_split_by_at_sign=True):
            if format == "lammps-dump-binary" and atoms.calc:
                atoms.calc.results.pop("energy", None)  # ASE's zero: a dump holds no energy
            if format == "dlp4":
                _in_dl_poly_units(atoms)
            yield Frame.of(_named(reading, atoms))


def _named(reading: Reading, atoms: Atoms) -> Atoms:
    """ASE stands X in for an unknown element, and hydrogen for LAMMPS's type 1."""
    symbols = atoms.get_chemical_symbols()
    if atoms.has("type") and elements.stand_for_types(symbols, atoms.arrays["type"]):
        numbers = elements.by_type(reading, atoms.arrays.pop("type"))
    else:
        numbers = elements.by_name(reading, symbols)
    if not np.array_equal(numbers, atoms.numbers):
        velocities = atoms.get_velocities() if atoms.has("momenta") else None
        atoms.numbers = numbers
        if velocities is not None:
            atoms.set_velocities(velocities)
    return atoms


def traj_frames(reading: Reading) -> Iterator[Frame]:
    """ASE's dynamics describe themselves in the file that they write."""
    with plain_file(reading) as path, ase.io.Trajectory(path) as file:
        about = file.description or {}
        interval_fs = None
        if about.get("type") == "molecular-dynamics" and about.get("interval", 0) > 0:
            interval_fs = float(f"{about['timestep'] * about['interval'] / units.fs:.12g}")
        for number in range(len(file)):
            try:
                frame = Frame.of(_named(reading, file[number]))
            except InputError:
                raise
            except ValueError, IndexError, AssertionError:
                if number < len(file) - 1:
                    raise
                return reading.truncated(number)
            if interval_fs and frame.time_fs is None:
                frame = frame._replace(time_fs=number * interval_fs)
            yield frame


def pw_frames(reading: Reading) -> Iterator[Frame]:
    """A step's results are followed by its number. A restarted job may have been appended."""
    with open_text(reading) as file:
        jobs = re.split(r"(?m)^(?= *Program PWSCF)", file.read())
    step_fs = None
    for text in jobs[1:] or jobs:
        if found := re.search(rf"Time step\s*=\s*({NUMBER}) a\.u\.", text):
            step_fs = float(found[1]) * 2 * _ATOMIC_TIME_FS  # Rydberg's units
        moves = list(re.finditer(r"Entering Dynamics:\s+it(?:eration)?\s*=\s*(\d+)", text))
        if moves and "JOB DONE" not in text:
            text = text[: moves[-1].start()]
            reading.skipped("what follows the last whole step of a job that did not end.")
        steps = [int(move[1]) - 1 for move in moves]
        found_frames = ase.io.read(io.StringIO(text), ":", "espresso-out")
        if steps and len(found_frames) == len(steps) + 1:
            steps.append(steps[-1] + 1)
        for number, atoms in enumerate(found_frames):
            step = steps[number] if len(steps) == len(found_frames) else None
            if number == 0 and step:
                reading.skipped("a restart's first step, whose printed positions are its input's.")
                continue
            time_fs = step * step_fs if step_fs and step is not None else None
            yield Frame(Frame.of(_named(reading, atoms)).build, step, time_fs)


def cp_frames(reading: Reading) -> Iterator[Frame]:
    """cp.x's NAME.pos, with the cells of NAME.cel and the elements of NAME.in."""
    stem = bare_name(reading.path).removesuffix(".pos")
    names = None if reading.hints.elements else _cp_names(reading, stem)
    cells, frames = cells_beside(reading, f"{stem}.cel"), _cp_frames(reading, names)
    return cells.fitted_to(frames, reading) if cells else frames


def _cp_frames(reading: Reading, names: list[str] | None) -> Iterator[Frame]:
    with open_text(reading) as file:
        lines = Lines(line for line in file if not is_blank(line))
        head, model = next(lines, ""), []
        while len(lines.peek().split()) == 3:
            model += lines.take(1)
        lines.put_back([head, *model])
        for whole, head in enumerate(lines):
            rows = lines.take(len(model))
            if not rows or is_truncated(rows, len(model), model):
                return reading.truncated(whole)
            step, *time_ps = head.split()
            time_fs = 1000 * float(time_ps[0]) if time_ps else None
            yield Frame(partial(_cp_atoms, reading, rows, names), int(step), time_fs)


def _cp_atoms(reading: Reading, rows: list[str], names: list[str] | None) -> Atoms:
    if names and len(names) == len(rows):
        return Atoms(elements.by_name(reading, names), columns(rows, 3) * units.Bohr)
    return Atoms(elements.unnamed(reading, len(rows)), columns(rows, 3) * units.Bohr)


def _cp_names(reading: Reading, stem: str) -> list[str] | None:
    """Only if the input lists the atoms by species, since older versions sort them so."""
    if (path := beside(reading, f"{stem}.in")) is None:
        return None
    with open_text(Reading(path, reading.hints, reading.notes)) as file:
        text = file.read()
    cards = {}
    for card in ("SPECIES", "POSITIONS"):
        found = re.search(rf"(?i)ATOMIC_{card}.*\n((?:\s*\w+[ \t]+[-+.\d].*\n?)+)", text)
        cards[card] = (
            [row.split()[0] for row in found[1].splitlines() if row.strip()] if found else []
        )
    names = cards["POSITIONS"]
    if not names or names != [x for kind in cards["SPECIES"] for x in names if x == kind]:
        return None
    reading.assumed(f"its elements are those of {path}.")
    return names


def castep_frames(reading: Reading) -> Iterator[Frame]:
    """A blank line ends each frame, and the first line of one is its time."""
    whole = 0
    model: list[str] = []
    rows: list[str] = []
    with open_text(reading) as file:
        for line in chain(file, [""]):
            if "END header" in line:
                rows = []
            elif not is_blank(line):
                rows.append(line)
            elif rows and "BEGIN header" not in rows[0]:
                if not line and (len(rows) < len(model) or not re.search(r"<-- \w", rows[-1])):
                    return reading.truncated(whole)
                time_fs = float(rows[0].split()[0]) * _ATOMIC_TIME_FS
                yield Frame(partial(_castep_atoms, reading, rows), None, time_fs)
                whole, model, rows = whole + 1, rows, []


def _castep_atoms(reading: Reading, rows: list[str]) -> Atoms:
    text = "END header\n\n" + "".join(rows).rstrip() + "\n\n"
    (atoms,) = ase.io.read(io.StringIO(text), ":", "castep-md")
    atoms.info.pop("time", None)
    return _named(reading, atoms)


def history_frames(reading: Reading) -> Iterator[Frame]:
    """DL_POLY's HISTORY. A frame's header gives its step, its size, and the timestep in ps."""
    whole = 0
    model: list[str] = []
    with open_text(reading) as file:
        lines = Lines(file)
        for line in lines:
            if not line.startswith("timestep"):
                if whole and not line.endswith("\n") and not is_blank(line):
                    reading.truncated(whole)
                continue
            if not line.endswith("\n"):
                return reading.truncated(whole)
            words = line.split()
            step, count, level, boundary = map(int, words[1:5])
            cell = lines.take(3) if len(lines.peek().split()) == 3 else ["0 0 0\n"] * 3
            rows = lines.take(count * (level + 2))
            if is_truncated(rows, count * (level + 2), model):
                return reading.truncated(whole)
            whole, model = whole + 1, rows[-1:]
            time_ps = float(words[6]) if len(words) > 6 else step * float(words[5])
            build = partial(_history_atoms, reading, cell, rows, level, boundary)
            yield Frame(build, step, 1000 * time_ps)


def _history_atoms(
    reading: Reading, cell: list[str], rows: list[str], level: int, boundary: int
) -> Atoms:
    records = [rows[i : i + level + 2] for i in range(0, len(rows), level + 2)]
    records.sort(key=lambda record: int(record[0].split()[1]))  # parallel runs mix them
    names = [record[0].split()[0] for record in records]
    masses = np.array([record[0].split()[2] for record in records], dtype=float)
    kinds = {name: number for number, name in enumerate(dict.fromkeys(names), 1)}
    numbers = elements.by_type(reading, np.array([kinds[name] for name in names]), masses)
    text = io.StringIO("\n".join(row.rstrip() for row in chain(cell, *records)))
    symbols = Atoms(numbers).get_chemical_symbols()
    return _in_dl_poly_units(
        dlp4.read_single_image(text, level, boundary, len(records), True, symbols)
    )


def _in_dl_poly_units(atoms: Atoms) -> Atoms:
    """These are Å, ps and the dalton. ASE converts them to atomic units, not to its own."""
    ps = 1000 * units.fs
    if atoms.has("momenta"):
        atoms.set_velocities(atoms.get_velocities() / dlp4.DLP_V_ASE / ps)
    if atoms.calc:
        atoms.calc.results["forces"] = atoms.calc.results["forces"] / dlp4.DLP_F_ASE / ps**2
    return atoms
