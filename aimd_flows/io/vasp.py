"""VASP's POSCAR, XDATCAR, OUTCAR and vasprun.xml.

ASE's readers of the last three drop frames: those after a blank line, and a force field's.
"""

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import IO, Any
from xml.etree import ElementTree

import numpy as np
from ase import Atoms, units
from ase.calculators.singlepoint import SinglePointCalculator
from ase.io import ParseError
from ase.io.vasp import read_vasp, set_constraints

from aimd_flows.errors import InputError
from aimd_flows.io import elements
from aimd_flows.io.reading import FORCE_FIELD, UNCONVERGED, Frame, Reading
from aimd_flows.io.text import (
    NUMBER,
    Lines,
    columns,
    is_blank,
    is_truncated,
    open_bytes,
    open_text,
    plain_numbers,
)

_KBAR = 0.1 * units.GPa
_TAGS = ("IBRION", "POTIM", "PSTRESS", "ML_OUTBLOCK", "NELM", "NELMIN")
_SEPARATOR = re.compile(r"\s*(direct|cartesian)(\s+configuration\s*=?\s*(\S*))?\s*$", re.IGNORECASE)


def _symbol(label: str) -> str:
    """From the name of a potential, such as Na_pv, H1.25 or Na_pv/6a2f546d."""
    return re.split(r"[_/.\d]", label)[0] or label


def _numbers(reading: Reading, labels: list[str] | None, counts: list[int]) -> np.ndarray:
    if labels is None:
        return elements.by_type(reading, np.repeat(np.arange(len(counts)) + 1, counts))
    symbols = [_symbol(label) for label in labels[: len(counts)]]
    return elements.by_name(reading, np.repeat(symbols, counts).tolist())


def _words(line: str) -> list[str]:
    return re.split("[!#]", line)[0].split()


def poscar_frames(reading: Reading) -> Iterator[Frame]:
    with open_text(reading) as file:
        lines = [file.readline(), *plain_numbers(file.read()).splitlines(keepends=True)]
    while is_blank(lines[0]) and not re.fullmatch(NUMBER, "".join(_words(lines[1])[:1])):
        del lines[0]  # a blank line above the title, not a blank title
    named = not _words(lines[5])[0].isdigit()
    counts = [int(word) for word in _words(lines[6 if named else 5]) if word.isdigit()]
    if sum(counts) > len(lines):
        raise ValueError(f"it counts {sum(counts)} atoms, which it does not hold")
    if named or reading.hints.elements:
        numbers = _numbers(reading, _words(lines[5]) if named else None, counts)
        symbols = Atoms(numbers[np.cumsum(counts) - 1]).get_chemical_symbols()
        lines[5 : 7 if named else 6] = [" ".join(map(str, row)) + "\n" for row in (symbols, counts)]
    text = io.StringIO("".join(lines))
    text.name = str(reading.path.absolute())  # ASE looks beside it for a POTCAR
    try:
        atoms = read_vasp(text)
    except ParseError:
        raise InputError(
            f"it names no elements. Name its {len(counts)} kind(s) of atom in order with "
            f"{reading.hints.option('elements')}."
        ) from None
    if not named and not reading.hints.elements:
        formula = atoms.get_chemical_formula("reduce")
        reading.assumed(f"it has no line of elements. Its title or its POTCAR makes it {formula}.")
    yield Frame(lambda: atoms)


def xdatcar_frames(reading: Reading) -> Iterator[Frame]:
    """The header comes again wherever the cell changes, or files were joined."""
    whole = 0
    model: list[str] = []
    with open_text(reading) as file:
        lines = Lines(file)
        while ahead := lines.take(2):
            lines.put_back(ahead)
            if is_blank(ahead[0]) and not re.match(rf"\s*{NUMBER}", ahead[-1]):
                lines.take(1)
                continue
            if not whole or re.fullmatch(rf"\s*{NUMBER}\s*\n", ahead[-1]):
                header = lines.take(6)
                if len(header) == 6 and not header[5].strip()[:1].isdigit():
                    header += lines.take(1)
                if not lines.peek():
                    return reading.truncated(whole)
                count = sum(map(int, _words(header[-1])))
            separator, *rows = lines.take(count + 1)
            if is_truncated(rows, count, model) or is_blank(rows[-1]):
                return reading.truncated(whole)
            found = _SEPARATOR.match(separator)
            if not (found or is_blank(separator) or "onfig" in separator):
                raise ValueError(f"{separator.strip()[:60]!r} stands where a frame should begin")
            step = int(found[3]) if found and (found[3] or "").isdigit() else None
            whole, model = whole + 1, rows
            yield Frame(partial(_xdatcar_atoms, reading, header, separator, rows), step)


def _xdatcar_atoms(reading: Reading, header: list[str], separator: str, rows: list[str]) -> Atoms:
    scale, cell = columns(header[1:2], 1).item(), columns(header[2:5], 3)
    if scale < 0:  # the volume
        scale = np.cbrt(-scale / abs(np.linalg.det(cell)))
    labels = _words(header[5]) if len(header) == 7 else None
    numbers = _numbers(reading, labels, [int(word) for word in _words(header[-1])])
    atoms = Atoms(numbers, cell=cell * scale, pbc=True)
    if separator.strip().lower().startswith("cart"):
        atoms.positions = columns(rows, 3) * scale
    else:
        atoms.set_scaled_positions(columns(rows, 3))
    return atoms


def _with_results(
    reading: Reading, atoms: Atoms, results: dict[str, Any], predicted: bool
) -> Atoms:
    if predicted:
        atoms.info[FORCE_FIELD] = True
        reading.assumed("a machine-learned force field, not DFT, made some of its steps.")
    atoms.calc = SinglePointCalculator(atoms, **results)
    return atoms


def _is_unconverged(iterations: int, tags: dict[str, float]) -> bool:
    """With NELMIN as high as NELM, a fixed number of iterations was meant."""
    return iterations >= tags.get("NELM", np.inf) > tags.get("NELMIN", 1)


def _flag_unconverged(reading: Reading, atoms: Atoms) -> None:
    atoms.info[UNCONVERGED] = True
    reading.warn("some steps used all NELM iterations, so their electrons may not have converged.")


@dataclass
class _Outcar:
    """What has been read so far."""

    labels: list[str] = field(default_factory=list)
    counts: list[int] = field(default_factory=list)
    tags: dict[str, float] = field(default_factory=dict)
    masses: list[str] = field(default_factory=list)
    iterations: int = 0
    cell: list[str] = field(default_factory=list)
    rows: list[str] = field(default_factory=list)
    results: dict[str, Any] = field(default_factory=dict)


_OUTCAR_LINE = re.compile(
    r"\s*(?:(POTCAR:|ions per type|direct lattice vectors|in kB|POSITION\s+TOTAL-FORCE|POMASS)"
    r"|(free  energy\s+(?:ML\s+)?TOTEN)|((?:ML\s+)?energy  without entropy)"
    r"|(IBRION|POTIM|ML_OUTBLOCK|NELM)\s*=|-+ Iteration\s*\d+\(\s*(\d+))"
)


def outcar_frames(reading: Reading) -> Iterator[Frame]:
    """Where DFT checks a force field's step, both are printed, and DFT's counts."""
    held, step, time_fs, unprinted = None, 0, 0.0, 0
    with open_text(reading) as file:
        for atoms, interval_fs in _outcar_steps(reading, file):
            if atoms is None:
                unprinted += 1
            elif held and _recomputes(atoms, held.build()):
                held = held._replace(build=Frame.of(atoms).build)
                continue
            else:
                if held:
                    yield held
                held = Frame(Frame.of(atoms).build, step, time_fs if interval_fs else None)
            step, time_fs = step + 1, time_fs + (interval_fs or 0.0)
    if unprinted:
        reading.skipped(f"{unprinted} step(s) whose positions are not printed. XDATCAR has them.")
    if held:
        yield held


def _recomputes(atoms: Atoms, earlier: Atoms) -> bool:
    kinds = FORCE_FIELD in earlier.info, FORCE_FIELD in atoms.info
    return kinds == (True, False) and np.array_equal(atoms.positions, earlier.positions)


def _outcar_steps(reading: Reading, file: IO[str]) -> Iterator[tuple[Atoms | None, float | None]]:
    seen, whole = _Outcar(), 0
    for line in file:
        if not (found := _OUTCAR_LINE.match(line)) or not line.endswith("\n"):
            continue
        rest = line[found.end() :]
        if found[5]:
            seen.iterations = int(found[5])
        elif found[4]:
            seen.tags[found[4]] = columns([rest], 1).item()
            if fewest := re.search(r"NELMIN=\s*(\d+)", rest):
                seen.tags["NELMIN"] = int(fewest[1])
        elif found[2]:
            seen.results["free_energy"] = columns([rest.lstrip(" =")], 1).item()
        elif found[3]:
            seen.results["energy"] = float(rest.rpartition("=")[2])
            atoms = _outcar_atoms(reading, seen, "ML" in found[3]) if seen.rows else None
            yield atoms, _interval_fs(seen.tags)
            seen.rows, seen.results, whole = [], {}, whole + 1
        elif found[1] == "POTCAR:":
            seen.labels += rest.split()[1:2] or rest.split()
        elif found[1] == "POMASS":
            seen.masses = re.findall(r"\d+\.\d\d", rest)
        elif found[1] == "ions per type":
            seen.counts = [int(word) for word in rest.lstrip(" =").split()]
        elif found[1] == "direct lattice vectors":
            seen.cell = list(islice(file, 3))
        elif found[1] == "in kB":
            if "*" not in rest:
                seen.results["stress"] = -columns([rest], 6)[0, [0, 1, 2, 4, 5, 3]] * _KBAR
        else:
            seen.rows = list(islice(file, 1 + sum(seen.counts)))[1:]
    if seen.rows or seen.results:
        reading.truncated(whole)


def _outcar_atoms(reading: Reading, seen: _Outcar, predicted: bool) -> Atoms:
    table, cell = columns(seen.rows, 6), columns(seen.cell, 3)
    atoms = Atoms(_numbers(reading, seen.labels, seen.counts), table[:, :3], cell=cell, pbc=True)
    if len(seen.masses) == len(seen.counts):
        _set_masses(reading, atoms, np.repeat(np.array(seen.masses, dtype=float), seen.counts))
    if not predicted and _is_unconverged(seen.iterations, seen.tags):
        _flag_unconverged(reading, atoms)
    return _with_results(reading, atoms, seen.results | {"forces": table[:, 3:]}, predicted)


def _set_masses(reading: Reading, atoms: Atoms, masses: np.ndarray) -> None:
    """A start has the standard masses, since POMASS is often raised just for a longer step."""
    if not reading.hints.for_structure:
        elements.set_isotope_masses(reading, atoms, masses)


def _interval_fs(tags: dict[str, float]) -> float | None:
    """POTIM is a time only in molecular dynamics, and ML_OUTBLOCK leaves steps out."""
    every_step = tags.get("IBRION") == 0 and tags.get("ML_OUTBLOCK", 1) == 1
    return tags.get("POTIM") if every_step else None


def vasprun_frames(reading: Reading) -> Iterator[Frame]:
    """A force field's steps are not in a <calculation>: their parts lie at the top level."""
    tags: dict[str, float] = {}
    template, start, whole = Atoms(), None, 0
    loose = ElementTree.Element("step")
    with open_bytes(reading) as file:
        for part in _top_level(file):
            if part is None:
                reading.skipped(f"its end is cut off. The {whole} whole step(s) are used.")
                break
            if part.tag in ("incar", "parameters"):
                for item in part.iter("i"):
                    if item.get("name") in _TAGS:  # GW has a NELM of its own, further on
                        tags.setdefault(item.attrib["name"], float(item.text or ""))
            elif part.tag == "atominfo":
                template = _vasprun_species(reading, part)
            elif part.get("name") == "initialpos":
                start = part
                if (flags := part.find("varray[@name='selective']")) is not None:
                    fixed = [[word == "F" for word in (v.text or "").split()] for v in flags]
                    set_constraints(template, np.array(fixed))
            elif part.tag in ("structure", "varray", "energy") and part.get("name") != "finalpos":
                loose.append(part)
            step = {"calculation": part, "energy": loose}.get(part.tag)
            if step is not None and step.find("structure") is not None:
                atoms = _placed(template, step.findall("structure")[-1])
                results = _vasprun_results(step, tags.get("PSTRESS", 0.0) * atoms.cell.volume)
                _with_results(reading, atoms, results, predicted=step is loose)
                if _is_unconverged(len(step.findall("scstep")), tags):
                    _flag_unconverged(reading, atoms)
                interval_fs = _interval_fs(tags)
                time_fs = whole * interval_fs if interval_fs else None
                yield Frame(Frame.of(atoms).build, whole, time_fs)
                whole, loose = whole + 1, ElementTree.Element("step")
    if not whole and start is not None:
        yield Frame.of(_placed(template, start))


def _top_level(file: IO[bytes]) -> Iterator[ElementTree.Element | None]:
    """Each child of the root, and then None if the file breaks off."""
    parents: list[ElementTree.Element] = []
    try:
        for event, element in ElementTree.iterparse(file, ("start", "end")):
            if event == "start":
                parents.append(element)
                continue
            parents.pop()
            if len(parents) == 1:
                yield element
                parents[0].remove(element)
    except ElementTree.ParseError:
        if not parents or file.read(1).strip(b"\0"):
            raise
        yield None


def _vasprun_species(reading: Reading, info: ElementTree.Element) -> Atoms:
    names = [(row[0].text or "").strip() for row in info.findall("array[@name='atoms']/set/rc")]
    atoms = Atoms(elements.by_name(reading, names), pbc=True)
    if kinds := info.findall("array[@name='atomtypes']/set/rc"):
        masses = [float(row[2].text or "") for row in kinds]
        _set_masses(reading, atoms, np.repeat(masses, [int(row[0].text or "") for row in kinds]))
    return atoms


def _vectors(parent: ElementTree.Element, name: str) -> np.ndarray | None:
    rows = [row.text or "" for row in parent.findall(f"{name}/v")]
    return columns(rows, 3) if rows else None


def _placed(template: Atoms, structure: ElementTree.Element) -> Atoms:
    atoms = template.copy()
    atoms.set_cell(_vectors(structure, "crystal/varray[@name='basis']"))
    atoms.set_scaled_positions(_vectors(structure, "varray[@name='positions']"))
    return atoms


def _vasprun_results(step: ElementTree.Element, pv_kbar_A3: float) -> dict[str, Any]:
    results: dict[str, Any] = {"forces": _vectors(step, "varray[@name='forces']")}
    if (stress := _vectors(step, "varray[@name='stress']")) is not None:
        results["stress"] = -stress.ravel()[[0, 4, 8, 5, 2, 1]] * _KBAR
    if enthalpy := step.findtext("energy/i[@name='e_fr_energy']"):
        results["energy"] = results["free_energy"] = float(enthalpy) - pv_kbar_A3 * _KBAR
        # A step's own e_0_energy is wrong in some versions. That of its last iteration is not.
        for last in step.findall("scstep/energy")[-1:]:
            energies = {item.get("name"): float(item.text or "") for item in last}
            results["energy"] += energies["e_0_energy"] - energies["e_fr_energy"]
    return results
