"""Reads a 4×4 matrix from text, JSON or a pair report."""

import json
import re

from dualreg_cy.core.cloud import PathArg
from dualreg_cy.core.errors import InputError
from dualreg_cy.core.geometry import Floats, as_transform

from .reading import named_errors, regular_file
from .text.dialect import is_comment, sniff_dialect
from .text.lines import open_lines

MAX_MATRIX_FILE_BYTES = 1 << 20


def read_matrix(path: PathArg, accept_any_verdict: bool = False) -> Floats:
    path = regular_file(path)
    if path.stat().st_size > MAX_MATRIX_FILE_BYTES:
        raise InputError(f"{path}: too large for a matrix or a pair report")
    with named_errors(path), open_lines(path) as cursor:
        lines = cursor.take()
    if any("\0" in line for line in lines):
        raise InputError(f"{path}: not a text file; expected a matrix or a pair report")
    try:
        content = json.loads("\n".join(lines))
    except (ValueError, RecursionError) as error:
        if "".join(lines).lstrip().startswith("{"):
            raise InputError(f"{path}: not valid JSON ({error})") from error
        content = _rows_of(lines, str(path))
    if isinstance(content, dict):
        if content.get("transform") is None:
            raise InputError(f"{path}: it holds no transform; expected the report of a pair that has a pose")
        if content.get("verdict", "good") != "good" and not accept_any_verdict:
            raise InputError(f"{path}: the verdict on this pose is {content['verdict']!r}; use --force to apply it")
        content = content["transform"]
    if isinstance(content, list) and len(content) == 16:
        content = [content[start : start + 4] for start in range(0, 16, 4)]
    return as_transform(content, str(path))


def _rows_of(lines: list[str], name: str) -> list[list[float]] | list[float]:
    if re.search(r"\[\s*\[", text := " ".join(lines)):  # as NumPy prints it, wrapping long rows
        lines = re.findall(r"\[([^\[\]]*)\]", text)
    dialect, _ = sniff_dialect(lines)
    rows: list[list[float]] = []
    for number, line in enumerate(lines, 1):
        numbers, cells = dialect.numbers_in(line), [cell for cell in dialect.cells(line) if cell]
        if is_comment(line) or (not rows and 2 * len(numbers) <= len(cells)) or not numbers:
            continue  # a title, a header or a note
        if len(numbers) not in (4, 16) or len(cells) > len(numbers) + 1:
            raise InputError(f"{name}, line {number}: expected four numbers, found {line[:80]!r}")
        rows.append(numbers)
    if [len(row) for row in rows] == [16]:
        return rows[0]
    if [len(row) for row in rows] != [4] * 4:
        raise InputError(f"{name}: expected four rows of four numbers, found {len(rows)} rows")
    return rows
