"""Joins the lines of a row whose quoted text has line breaks."""

import re
from collections import deque
from collections.abc import Iterator
from itertools import islice

from .dialect import is_comment
from .lines import Lines

MAX_LINES_IN_A_CELL = 10  # beyond this, the opening quote is a slip
_CLOSED_CELL = re.compile(r'(?<![^,;|\s])"(?:[^"]|"")*+"')
_OPEN_CELL = re.compile(r'(?<![^,;|\s])"')  # an inch mark follows a digit, and opens nothing
_CLOSING = re.compile(r'(?:[^"]|"")*+"(?![^,;|\s])')
_ROW_OF_NUMBERS = re.compile(r"\d[,;|\s]+[-\d.]+[,;|\s]+[-\d]")


def _is_open(text: str) -> bool:
    return '"' in text and _OPEN_CELL.search(_CLOSED_CELL.sub("_", text)) is not None


def numbered_records(block: list[str], lines: Lines) -> Iterator[tuple[int, str]]:
    """Each row of the block just taken, with its first line's number. Takes more lines if a cell runs on."""
    waiting = deque(enumerate(block, lines.number - len(block) + 1))
    while waiting:
        number, text = waiting.popleft()
        while _is_open(text) and not is_comment(text):
            while len(waiting) < MAX_LINES_IN_A_CELL and (more := lines.take(1)):
                waiting.append((lines.number, more[0]))
            ahead = [line for _, line in islice(waiting, MAX_LINES_IN_A_CELL)]
            end = next((place for place, line in enumerate(ahead) if _CLOSING.match(line)), None)
            # Two stray quotes must not swallow the points between them.
            if end is None or _ROW_OF_NUMBERS.search("\0".join(ahead[: end + 1]).partition('"')[0]):
                break
            text = "\n".join([text, *(waiting.popleft()[1] for _ in range(end + 1))])
        yield number, text
