"""Checks and chooses the names of outputs. It is done before any work, so that a slip costs no time."""

import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from dualreg_cy.core.cloud import PathArg
from dualreg_cy.core.errors import InputError
from dualreg_cy.core.scan_source import ScanSource
from dualreg_cy.io.field_names import unused_name
from dualreg_cy.io.identity import identity
from dualreg_cy.io.scan_names import stem_of

from .record import read_record

MAX_STEM_BYTES = 230  # leaves room for the endings within the 255 bytes that disks allow a name
_NOT_IN_A_STEM = str.maketrans("/.#", "___")


def refuse_overwriting(
    outputs: Iterable[PathArg], inputs: Iterable[PathArg], survey_folder: Path | None = None
) -> None:
    """Raises if an output is a folder, another output, an input under any name or link, or part of a delivered survey.

    Only the survey in `survey_folder` may be replaced.
    """
    identities = {identity(path): path for path in inputs}
    seen = set()
    for output in outputs:
        if (own := identity(output)) in identities:
            raise InputError(f"{output}: writing there would destroy the input {identities[own]}")
        if own in seen:
            raise InputError(f"{output}: two outputs would have this name")
        if os.path.isdir(output):  # noqa: PTH112
            raise InputError(f"{output}: it is a folder; name a file")
        if os.path.lexists(output) and not (survey_folder and identity(Path(output).parent) == identity(survey_folder)):
            _refuse_delivered(Path(output))
        seen.add(own)


def _refuse_delivered(output: Path) -> None:
    names = (name for name, file in read_record(output.parent).items() if file.in_survey)
    if identity(output) in (identity(output.parent / name) for name in names):
        raise InputError(f"{output}: it is part of the survey that was delivered in that folder; name another file")


def output_stems(scans: Sequence[ScanSource], taken: Mapping[str, str]) -> dict[str, str]:
    """Gives each scan the stem of its file, or its whole name where stems clash. Those in `taken` are not changed."""
    plain, stems = {scan.name: stem_of(scan) for scan in scans}, dict(taken)
    uses = Counter(stem.lower() for stem in plain.values())
    for name in sorted(plain.keys() - stems.keys(), key=lambda name: (uses[plain[name].lower()], name)):
        stem = plain[name] if uses[plain[name].lower()] == 1 else name.translate(_NOT_IN_A_STEM)
        stems[name] = unused_name(stem, stems.values(), max_bytes=MAX_STEM_BYTES)
    return {name: stems[name] for name in plain}
