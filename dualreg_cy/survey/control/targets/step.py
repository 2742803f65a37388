"""The search of one scan for targets, as a step. It reads the file again, since targets need all of its points."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from dualreg_cy.core.frame import Frame
from dualreg_cy.core.geometry import Floats
from dualreg_cy.core.scan_source import ScanSource
from dualreg_cy.features.view import View
from dualreg_cy.io.field_names import names_for
from dualreg_cy.io.reading import open_scan, valid_chunks
from dualreg_cy.io.scans import require_unchanged
from dualreg_cy.steps.scan_steps import rough_seconds
from dualreg_cy.steps.step import Step, key_of

from .search import ScanTargets, find_targets


def target_step(scan: ScanSource, frame: Frame, view: View) -> Step[ScanTargets]:
    """Returns the step. It does not depend on the control list, so a new list finds its result in a job's cache."""
    scanner, is_evident = view.position.astype(float), view.is_evident
    key = key_of("targets", scan.key, scan.options, frame.working_from_file.tolist(), scanner.tolist(), is_evident)
    work = partial(_search, scan, frame, scanner, is_evident)
    return Step("features", scan.name, key, work, (), rough_seconds(scan))


def _search(scan: ScanSource, frame: Frame, scanner: Floats, is_evident: bool) -> ScanTargets:
    found = find_targets(partial(_rows, scan, frame), scanner, is_evident)
    require_unchanged(scan)
    return found


def _rows(scan: ScanSource, frame: Frame) -> Iterator[Floats]:
    """Yields chunks of x, y and z in the working frame, and the intensity above the least that the format allows."""
    file = open_scan(scan)
    darkest = (file.declarations(scan.part or 0).intensity or (0, 0))[0]
    for chunk in valid_chunks(file, scan.part):
        rows = np.zeros((len(chunk.points), 4))
        for axis in range(3):
            rows[:, axis] = (chunk.points[:, axis] - frame.centre[axis]) * frame.axis_scales[axis]
        for name in names_for(("intensity",), chunk.fields):
            if chunk.fields[name].ndim == 1 and chunk.fields[name].dtype.kind in "fiu":
                rows[:, 3] = chunk.fields[name]
                rows[:, 3] = np.where(np.isfinite(rows[:, 3]), rows[:, 3] - darkest, 0)
        for name in names_for(("withheld",), chunk.fields):
            if chunk.fields[name].ndim == 1 and 0 < (withheld := chunk.fields[name] == 1).sum() < len(rows):
                rows = rows[~withheld]
        yield rows
