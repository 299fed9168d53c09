"""Lines of numbers that Fortran wrote in fixed widths, which may touch or overflow into stars."""

import re
from collections.abc import Iterable, Sequence
from itertools import accumulate, pairwise
from math import nan

_BARE_EXPONENT = re.compile(r"(?<=\d)(?=[-+]\d{3}$)")  # 1.0E-100 is written 1.0-100


def fields(line: str, layouts: Iterable[Sequence[int]]) -> list[str]:
    """By the layout of widths that is as long as the line, or else at its blanks."""
    line, words = line.rstrip(), line.split()
    for widths in layouts:
        if sum(widths) == len(line) and len(words) < len(widths):
            cut = [line[a:b].strip() for a, b in pairwise([0, *accumulate(widths)])]
            if all(len(field.split()) == 1 for field in cut):
                return cut
    return words


def number(field: str) -> float:
    """NaN for stars."""
    return nan if set(field) == {"*"} else float(_BARE_EXPONENT.sub("E", field))
