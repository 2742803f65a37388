"""What the files, or the user, say of the order in which the scans were captured."""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from dualreg_cy.results.survey import ScanFile, ScanOverview


def capture_sequences(usable: list[ScanFile], overviews: dict[str, ScanOverview], in_order: bool) -> list[list[int]]:
    """Scans by their place in `usable`. Names are an order only if the user says so."""
    if in_order:
        return [sorted(range(len(usable)), key=lambda number: _natural_key(usable[number].name))]
    at_time: dict[float, list[int]] = defaultdict(list)
    for number, scan in enumerate(usable):
        if (time := overviews[scan.name].facts.start_time) and np.isfinite(time):
            at_time[time].append(number)
    # A time that several scans share was filled in by a program, and says nothing.
    timed = [numbers[0] for _, numbers in sorted(at_time.items()) if len(numbers) == 1]
    in_file: dict[Path, list[int]] = defaultdict(list)
    for number in sorted(set(range(len(usable))) - set(timed), key=lambda number: usable[number].part or 0):
        in_file[usable[number].path].append(number)
    return [sequence for sequence in (timed, *in_file.values()) if len(sequence) > 1]


def _natural_key(name: str) -> list[tuple[int, str]]:
    """So that scan_2 comes before scan_10."""
    return [(int(part), "") if part.isdecimal() else (-1, part) for part in re.split(r"(\d+)", name.lower())]
