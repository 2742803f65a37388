"""Figures and names as people read them."""

import re
import shlex
import sys
from collections.abc import Sequence

MAX_LISTED = 6  # names in a sentence; the rest are counted
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(value: object) -> str:
    """Escapes the characters that would steer a terminal, forge a log line or fail to encode."""
    return _CONTROL.sub(lambda match: match[0].encode("unicode_escape").decode(), str(value))


def length(value: float | None, unit: str) -> str:
    if value is None:
        return "–"
    if unit != "metre":
        return f"{value:.3g}" if abs(value) < 100 else f"{value:,.1f}"
    return f"{1000 * value:.1f} mm" if abs(value) < 1 else f"{value:,.2f} m"


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" + ("" if count == 1 else "s")


def listed(names: Sequence[str | None], most: int = MAX_LISTED, separator: str = ", ") -> str:
    return separator.join(map(str, names[:most])) + (f" and {len(names) - most} more" if len(names) > most else "")


def typed_option(flag: str, *names: str) -> str:
    """Spells an option for the user's shell. A name that starts with a dash gets ./, or it would be read as a flag."""
    words = [flag, *(f"./{name}" if name.startswith("-") else name for name in names)]
    if sys.platform == "win32":  # cmd knows only double quotes
        return " ".join(word if shlex.quote(word) == word else f'"{word}"' for word in words)
    return shlex.join(words)
