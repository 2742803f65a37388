"""The search of one scan for targets, as a step. It reads the file again, since targets need all of its points."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from dualreg_cy.core.frame import Frame
from dualreg_cy.core.geometry import Floats
from dualreg_cy.io.field_names import names_for
from dualreg_cy.io.reading import open_cloud, valid_chunks
from dualreg_cy.results.survey import ScanFile, ScanOverview
from dualreg_cy.survey.control.targets.search import ScanTargets, find_targets

from .scan_files import require_unchanged, rough_seconds
from .steps import Step, key_of


def target_step(scan: ScanFile, overview: ScanOverview) -> Step[ScanTargets]:
    """It does not depend on the control list, so a new list finds its result in a job's cache."""
    frame, scanner, is_evident = overview.facts.frame, overview.view.position.astype(float), overview.view.is_evident
    key = key_of("targets", scan.key, frame.working_from_file.tolist(), scanner.tolist(), is_evident)
    work = partial(_search, scan, frame, scanner, is_evident)
    return Step("features", scan.name, key, work, (), rough_seconds(scan))


def _search(scan: ScanFile, frame: Frame, scanner: Floats, is_evident: bool) -> ScanTargets:
    found = find_targets(partial(_rows, scan, frame), scanner, is_evident)
    require_unchanged(scan)
    return found


def _rows(scan: ScanFile, frame: Frame) -> Iterator[Floats]:
    """x, y and z in the working frame, and the intensity above the least that the format allows."""
    file = open_cloud(scan.path)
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
