"""What every block of a campaign file shares: strict keys, quantities and plain error messages."""

import math
from collections.abc import Iterable
from difflib import get_close_matches
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    PlainValidator,
    ValidationError,
    model_validator,
)

from aimd_flows.errors import InputError
from aimd_flows.spec import units
from aimd_flows.text_files import halfwidth

_MOST_FAULTS_SHOWN = 5


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The sentence that follows "… is not known."."""
    by_lower = {choice.lower(): choice for choice in choices}
    close = get_close_matches(word.lower(), by_lower, n=1)
    if close:
        return f"Did you mean {by_lower[close[0]]!r}?"
    return f"Use one of: {', '.join(by_lower.values())}." if by_lower else "There are none."


def positive(dimension: units.Dimension, value: object) -> float:
    number = dimension.parse(value)
    if number <= 0:
        raise InputError(f"must be more than zero, not {value}.")
    return number


def quantity(
    option: str,
    text: str | None,
    dimension: units.Dimension,
    most: float = math.inf,
    above: float = 0.0,
) -> float | None:
    """A command's option or a method's argument, in the dimension's own unit."""
    if text is None:
        return None
    try:
        value = dimension.parse(text)
    except InputError as error:
        raise InputError(f"{option}: {error}") from None
    if not above < value <= most:
        limit = f"at most {most:g} {dimension.unit}" if value > most else "more than zero"
        raise InputError(f"{option}: give {limit}, not {text}.")
    return value


def duration(option: str, text: str | None) -> units.Duration | None:
    """Likewise, as a time or as steps."""
    try:
        return None if text is None else units.Duration.parse(text)
    except InputError as error:
        raise InputError(f"{option}: {error}") from None


def above_zero(dimension: units.Dimension) -> PlainValidator:
    return PlainValidator(lambda value: positive(dimension, value))


def keyword(text: str) -> str:
    """A word from a fixed list, however it was typed."""
    return halfwidth(text).strip().removesuffix(".").lower()


def one_of(*choices: str) -> BeforeValidator:
    def choose(value: object) -> str:
        word = keyword(str(value))
        if word not in choices:
            raise InputError(f"{value!r} is not known. {suggestion(word, choices)}")
        return word

    return BeforeValidator(choose)


Keyword = Annotated[str, AfterValidator(keyword)]
Temperature = Annotated[float, above_zero(units.TEMPERATURE)]
Pressure = Annotated[float, PlainValidator(units.PRESSURE.parse)]
Density = Annotated[float, above_zero(units.DENSITY)]
Time = Annotated[float, above_zero(units.TIME)]
TimeConstant = Annotated[float, above_zero(units.TIME_CONSTANT)]
Length = Annotated[units.Duration, PlainValidator(units.Duration.parse)]


class Block(BaseModel):
    """A mapping in the file. A field's alias is its key there; its name carries the unit."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, str_strip_whitespace=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        keys = [field.alias or name for name, field in cls.model_fields.items()]
        if not isinstance(given, dict):
            raise InputError(f"expected 'key: value' pairs, with keys among {', '.join(keys)}.")
        for key in given:
            if key not in keys:
                raise InputError(f"unknown key {key!r}. {suggestion(str(key), keys)}")
        return {key: value for key, value in given.items() if value is not None}

    @classmethod
    def read(cls, given: object, where: str = "") -> Self:
        """Validate the block found at `where`, or raise an InputError that names the field."""
        try:
            return cls.model_validate(given)
        except ValidationError as error:
            faults = [_describe(fault, where) for fault in error.errors()]
            raise InputError("\n".join(faults[:_MOST_FAULTS_SHOWN])) from None


def _describe(fault: Any, where: str) -> str:
    field = ".".join(str(part) for part in (where, *fault["loc"]) if part != "") or "campaign file"
    if fault["type"] == "missing":
        return f"{field}: this key is required."
    if fault["type"] == "value_error":
        return f"{field}: {fault['ctx']['error']}"
    wanted = fault["msg"].split(", unable")[0].replace("Input should", "must")
    return f"{field}: {wanted[0].lower()}{wanted[1:]}, not {str(fault['input'])[:60]!r}."
