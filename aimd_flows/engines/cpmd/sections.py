"""The sections of a CPMD input, read by the rules of CPMD 4.3's own reader.

It sees a line's first 80 columns, takes its words in any order, and gives the line to the first
keyword that it matches. It has no comments: `! LSD` is obeyed, though `!LSD` is not.
"""

import re
from collections.abc import Mapping
from itertools import takewhile
from math import isfinite
from typing import NamedTuple

from aimd_flows.engines.cpmd.settings import LINE_LENGTH

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([ED][-+]?\d+)?", re.IGNORECASE)
_TRAILING_REMARK = re.compile(r"(?<=\w)\s+[!#].*")


class Entry(NamedTuple):
    """A keyword's line, and the lines after it."""

    line: str
    following: list[str]

    def has(self, *words: str) -> bool:
        """Whether any of these words is on the line."""
        return not set(words).isdisjoint(self.line.split())

    def numbers(self, count: int = 1) -> list[float]:
        found = [x for line in self.following[:count] for x in leading_numbers(line)]
        if len(found) < count or not all(map(isfinite, found)):
            raise ValueError(f"{self.line!r} must be followed by {count} number(s)")
        return found[:count]

    @property
    def text(self) -> str:
        """With its numbers, on one line."""
        data = takewhile(leading_numbers, self.following)
        return " ".join(map(without_remark, [self.line, *data])).strip()


class Section:
    """`keywords` maps names to spellings, as in "FREE ENERGY|FREE-ENERGY", in CPMD's order."""

    def __init__(self, text: str, name: str, keywords: Mapping[str, str]) -> None:
        found = re.search(rf"^\s*&{name}\b.*\n((?:.*\n)*?)\s*&END", text, re.MULTILINE)
        lines = found[1].splitlines() if found else []
        self.lines = [line[:LINE_LENGTH].strip() for line in lines if line[:LINE_LENGTH].strip()]
        self._named = [
            (keyword, index)
            for index, line in enumerate(self.lines)
            if (keyword := _keyword_of(line, keywords))
        ]

    def all(self, *keywords: str) -> list[Entry]:
        places = (index for keyword, index in self._named if keyword in keywords)
        return [Entry(self.lines[index], self.lines[index + 1 :]) for index in places]

    def last(self, *keywords: str) -> Entry | None:
        """A later line overrides an earlier one."""
        return next(reversed(self.all(*keywords)), None)

    def has(self, *keywords: str) -> bool:
        return self.last(*keywords) is not None

    def number(self, *keywords: str) -> float | None:
        entry = self.last(*keywords)
        return entry.numbers()[0] if entry else None

    @property
    def obeyed_remarks(self) -> list[str]:
        """Lines that look like comments, and hold a keyword."""
        lines = (self.lines[index] for _, index in self._named)
        return [line for line in lines if line[0] in "!#"]


def leading_numbers(line: str) -> list[float]:
    words = takewhile(_NUMBER.fullmatch, re.split("[!#]", line)[0].replace(",", " ").split())
    return [float(word.upper().replace("D", "E")) for word in words]


def without_remark(line: str) -> str:
    return " ".join(re.split("[!#]", line.lstrip("!# "))[0].split())


def _keyword_of(line: str, keywords: Mapping[str, str]) -> str | None:
    if _NUMBER.match(line):  # the keyword above has read it
        return None
    words = _TRAILING_REMARK.sub("", line).split()  # it can only add options to the keyword
    for name, spellings in keywords.items():
        if any(set(spelling.split()) <= set(words) for spelling in spellings.split("|")):
            return name
    return None
