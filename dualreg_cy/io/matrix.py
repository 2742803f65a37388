"""Reads a 4×4 matrix, or its first three rows, from text, JSON or a pair report."""

import json
import re
from pathlib import Path
from typing import Any

from dualreg_cy.core.cloud import PathArg
from dualreg_cy.core.errors import InputError
from dualreg_cy.core.geometry import Floats, as_transform

from .distortion import MAX_ROUNDING_M
from .reading import named_errors, regular_file
from .text.dialect import is_comment, sniff_dialect
from .text.lines import read_text

MAX_MATRIX_FILE_BYTES = 1 << 20
MAX_REPORT_BYTES = 512 << 20  # ten thousand scans give less
LAST_ROW = [0, 0, 0, 1]
FLAT_SIZES = (12, 16)  # all rows on one line
_NUMBERS = re.compile(r"\d[^\s,;]*")
_LARGE_NUMBER = re.compile(r"\d\.(\d{3,})e\+(\d\d)\b", re.IGNORECASE)  # as C and C++ print a long shift
_COMMON_FACTOR = re.compile(r"\s*(1\.0+e[-+]\d\d?)\s*\*\s*")  # MATLAB prints "1.0e+03 *" above large numbers


def json_object(path: Path) -> dict[str, Any]:
    """Reads a report. Any other file gives an empty dictionary."""
    if regular_file(path).stat().st_size > MAX_REPORT_BYTES:
        return {}
    try:
        with named_errors(path):
            content = json.loads(path.read_bytes())
    except (json.JSONDecodeError, UnicodeError, RecursionError):
        return {}
    return content if isinstance(content, dict) else {}


def read_matrix(path: PathArg, accept_any_verdict: bool = False) -> Floats:
    path = regular_file(path)
    if path.stat().st_size > MAX_MATRIX_FILE_BYTES:
        raise InputError(f"{path}: too large for a matrix or a pair report")
    with named_errors(path):
        lines = read_text(path).split("\n")
    if any("\0" in line for line in lines):
        raise InputError(f"{path}: not a text file; expected a matrix or a pair report")
    try:
        content = json.loads("\n".join(lines))
    except (ValueError, RecursionError) as error:
        if "".join(lines).lstrip().startswith("{"):
            raise InputError(f"{path}: not valid JSON ({error})") from error
        content = _rows_of(lines, str(path))
    for found in (found for line in lines if not is_comment(line) for found in _LARGE_NUMBER.finditer(line)):
        if 10.0 ** (int(found[2]) - len(found[1])) / 2 > MAX_ROUNDING_M and not accept_any_verdict:
            raise InputError(f"{path}: {found[0]} has too few digits for a shift; save it with more, or use --force")
    if isinstance(content, dict):
        if content.get("transform") is None:
            raise InputError(f"{path}: it holds no transform; expected the report of a pair that has a pose")
        if content.get("verdict", "good") != "good" and not accept_any_verdict:
            raise InputError(f"{path}: the verdict on this pose is {content['verdict']!r}; use --force to apply it")
        content = content["transform"]
    if isinstance(content, list) and len(content) in FLAT_SIZES and not isinstance(content[0], list):
        content = [content[start : start + 4] for start in range(0, len(content), 4)]
    if isinstance(content, list) and [isinstance(row, list) and len(row) for row in content] == [4] * 3:
        content = [*content, LAST_ROW]
    return as_transform(content, str(path))


def _without_brackets(lines: list[str]) -> list[str]:
    """A line for each row of a matrix that NumPy, MATLAB or the like has printed."""
    text = re.sub(r"\bnp\.float\d+\(([^()]*)\)", r"\1", "\n".join(line for line in lines if not is_comment(line)))
    groups = [group for group in re.findall(r"\[([^\[\]]*)\]", text) if len(_NUMBERS.findall(group)) >= 4]
    if len(groups) == 1:
        rows = re.split(r"[;\n]", re.sub(r"\.\.\..*\n", " ", groups[0]))
        if ";" in groups[0] and any(len(_NUMBERS.findall(row)) > 1 for row in rows):
            return rows
        return [" ".join(" ".join(rows).split())]
    return [" ".join(group.split()) for group in groups] or lines  # NumPy wraps long rows


def _rows_of(lines: list[str], name: str) -> list[list[float]] | list[float]:
    factor = next((float(found[1]) for line in lines if (found := _COMMON_FACTOR.fullmatch(line))), 1.0)
    lines = _without_brackets(lines)
    dialect, _ = sniff_dialect(lines)
    rows: list[list[float]] = []
    for number, line in enumerate(lines, 1):
        numbers, cells = dialect.numbers_in(line), [cell for cell in dialect.cells(line) if cell]
        if is_comment(line) or (not rows and 2 * len(numbers) <= len(cells)) or not numbers:
            continue  # a title, a header or a note
        if len(numbers) not in (4, *FLAT_SIZES) or len(cells) > len(numbers) + 1:
            raise InputError(f"{name}, line {number}: expected four numbers, found {line[:80]!r}")
        rows.append([value * factor for value in numbers])
    if len(rows) == 1 and len(rows[0]) in FLAT_SIZES:
        return rows[0]
    if rows and all(len(row) in FLAT_SIZES for row in rows):
        raise InputError(f"{name}: it holds {len(rows)} matrices, one to a line; keep only the one to apply")
    if [len(row) for row in rows] not in ([4] * 3, [4] * 4):
        raise InputError(f"{name}: expected three or four rows of four numbers, found {len(rows)} rows")
    return rows
