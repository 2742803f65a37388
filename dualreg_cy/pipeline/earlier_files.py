"""Files that lie where a run writes: stale clouds of earlier runs, and files that are not ours to replace."""

import json
import os
import shutil
from collections.abc import Iterable
from contextlib import suppress
from itertools import count
from pathlib import Path

import numpy as np

from dualreg_cy.core.errors import InputError
from dualreg_cy.io.reading import E57_SIGNATURE
from dualreg_cy.io.writing import OUTPUT_ENDINGS
from dualreg_cy.report.models import SurveyReport
from dualreg_cy.report.poses import is_poses_table

# How LAS and PLY outputs introduce their matrix. They belong to a stored format.
MATRIX_LABELS = (b"Applied transform (JSON)", b"comment dualreg transform ")
UNMOVED = json.dumps(np.eye(4).tolist()).encode()
HEADER_BYTES = 1 << 20  # a header with all its records is rarely a tenth of this
KEPT_ENDING = ".replaced"  # no cloud's ending, so that no later run takes it for a scan


def _header(path: Path) -> bytes:
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as stream:
                return stream.read(HEADER_BYTES)
    return b""


def is_our_output(path: Path, may_be_unmoved: bool = False) -> bool:
    """A file records each matrix that we applied to it. That of a raw scan that we only converted moves nothing."""
    header = _header(path)
    if is_poses_table(header):
        return True
    if header.startswith(E57_SIGNATURE):  # its description comes last, and is cut up by checksums
        with suppress(ImportError, InputError):
            from dualreg_cy.io.e57.tree import applied_transforms

            return any(may_be_unmoved or matrix.encode() != UNMOVED for matrix in applied_transforms(path))
        return False
    return sum(map(header.count, MATRIX_LABELS)) > (0 if may_be_unmoved else header.count(UNMOVED))


def keep_foreign_file(path: Path, may_be_unmoved: bool = False) -> list[str]:
    """Gives a file that is about to be replaced a second name, unless we wrote it. Returns the warning."""
    if path.is_symlink() or not path.is_file() or not path.stat().st_size or is_our_output(path, may_be_unmoved):
        return []
    names = (path.with_name(f"{path.name}{KEPT_ENDING}{'' if number == 1 else number}") for number in count(1))
    kept = next(name for name in names if not os.path.lexists(name))
    try:
        kept.hardlink_to(path)
    except OSError:  # memory cards and many shares have no links
        shutil.copy2(path, kept)
    kind = "a registered cloud" if path.suffix.lower() in OUTPUT_ENDINGS else "a table of ours"
    return [f"{path}: it replaces a file that was not {kind}, which is kept as {kept.name}"]


def last_report(report_file: Path) -> SurveyReport | None:
    try:
        return SurveyReport.model_validate_json(report_file.read_bytes())
    except (OSError, ValueError):
        return None


def reported_clouds(report: SurveyReport | None, folder: Path) -> set[Path]:
    """The clouds that the last report in a folder knew of, as real paths."""
    if report is None:
        return set()
    names = [*report.stale, *filter(None, (scan.output for scan in report.scans))]
    return real_paths([*(folder / name for name in names), *filter(None, [report.merged])])


def stale_clouds(folder: Path, reported: set[Path], current: Iterable[Path]) -> list[Path]:
    """What earlier runs wrote, less this run's `current` inputs and outputs. It needs no memory of a killed run."""
    current = real_paths(current)
    here = real_paths(path for path in folder.glob("*") if path.suffix.lower() in OUTPUT_ENDINGS)
    found = (path for path in (reported | here) - current if path in reported or is_our_output(path))
    return sorted(filter(os.path.isfile, found))


def real_paths(paths: Iterable[Path | str]) -> set[Path]:
    return {Path(os.path.realpath(path)) for path in paths}
