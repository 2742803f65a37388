"""Figures and names as people read them."""

import re
import shlex
import sys

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(value: object) -> str:
    """With escapes for what would steer a terminal, forge a log line or fail to encode."""
    return _CONTROL.sub(lambda match: match[0].encode("unicode_escape").decode(), str(value))


def length(value: float | None, unit: str) -> str:
    if value is None:
        return "–"
    if unit != "metre":
        return f"{value:.3g}" if abs(value) < 100 else f"{value:,.1f}"
    return f"{1000 * value:.1f} mm" if abs(value) < 1 else f"{value:,.2f} m"


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" + ("" if count == 1 else "s")


def option(flag: str, *names: str) -> str:
    """As it is typed into a shell. A name that starts with a dash would be read as another option."""
    words = [flag, *(f"./{name}" if name.startswith("-") else name for name in names)]
    if sys.platform == "win32":  # cmd knows only double quotes
        return " ".join(word if shlex.quote(word) == word else f'"{word}"' for word in words)
    return shlex.join(words)
