"""Names that look the same on a screen are the same name."""

import unicodedata
from collections.abc import Iterable

# They shape Persian and Indic words and emoji, so a name keeps them.
_JOINERS = "\u200c\u200d"
_VARIATION_SELECTORS = "\ufe0e\ufe0f"
_QUOTES = "'\""
_PLAIN_PUNCTUATION = str.maketrans(
    dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212", "-")
    | dict.fromkeys("\u2018\u2019", "'")
    | dict.fromkeys("\u201c\u201d", '"')
)


def plain_name(name: str) -> str:
    """With composed accents, single ordinary spaces, and no invisible characters."""
    kept = _JOINERS if any(x.isprintable() and not x.isascii() for x in name) else ""
    visible = "".join(x for x in name if x in kept or unicodedata.category(x) != "Cf")
    return " ".join(unicodedata.normalize("NFC", visible).split())


def appearance(name: str) -> str:
    """Equal for two names that differ only in what the eye would miss."""
    if name.isascii() and name.isprintable():
        return " ".join(name.split()).strip(_QUOTES)
    hidden = ("Cf", "Cc")
    text = "".join(
        x
        for x in unicodedata.normalize("NFKC", name)
        if x.isspace() or not (unicodedata.category(x) in hidden or x in _VARIATION_SELECTORS)
    )
    return plain_name(text).translate(_PLAIN_PUNCTUATION).strip(_QUOTES)


def stored_name(name: str, stored: Iterable[str]) -> str:
    """The one in `stored` that is, or else looks like, this name. Failing that, the name itself."""
    alike = sorted(other for other in stored if appearance(other) == appearance(name))
    return name if name in alike or not alike else alike[0]
