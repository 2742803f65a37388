"""What the files, or the user, say of the order in which the scans were captured."""

import re
from collections import defaultdict

import numpy as np

from .scans import PreparedScans


def capture_sequences(scans: PreparedScans, in_order: bool) -> list[list[int]]:
    """Returns runs of scan numbers in the order of capture. Names are an order only if the user says so."""
    usable = scans.usable
    if in_order:
        return [sorted(range(len(usable)), key=lambda number: _natural_key(usable[number].name))]
    at_time: dict[float, list[int]] = defaultdict(list)
    for number, overview in enumerate(scans.overviews):
        if (time := overview.facts.start_time) and np.isfinite(time):
            at_time[time].append(number)
    # A time that several scans share was filled in by a program, and says nothing.
    timed = [numbers[0] for _, numbers in sorted(at_time.items()) if len(numbers) == 1]
    in_file: dict[object, list[int]] = defaultdict(list)
    for number in sorted(set(range(len(usable))) - set(timed), key=lambda number: usable[number].part or 0):
        in_file[usable[number].content].append(number)
    return [sequence for sequence in (timed, *in_file.values()) if len(sequence) > 1]


def _natural_key(name: str) -> list[tuple[int, str]]:
    """Returns a key by which scan_2 sorts before scan_10."""
    return [(int(part), "") if part.isdecimal() else (-1, part) for part in re.split(r"(\d+)", name.lower())]
