"""Which scan a user means, in an option, a job file, a control list or a list of picks."""

import os
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from pathlib import Path

from dualreg_cy.core.errors import InputError
from dualreg_cy.core.scan_source import ScanSource, split_name
from dualreg_cy.core.text import listed

from .reading import CLOUD_ENDINGS
from .writing import output_stem

MAX_SUGGESTED = 40  # names in an error


def stem_of(scan: ScanSource) -> str:
    """Returns the scan's name without folders and ending, which is also that of its output."""
    stem = output_stem(scan.path) if scan.path else _cloud_stem(Path(scan.name))
    return stem + ("" if scan.part is None else f"_{scan.part + 1}")


def _cloud_stem(name: Path) -> str:
    return output_stem(name) if name.suffix.lower() in CLOUD_ENDINGS else name.name


def scans_called(scans: Sequence[ScanSource], wanted: str) -> list[ScanSource]:
    """Finds scans by name, else by path, else by stem. A file's name or path means all of its scans."""
    name, path = wanted.removeprefix("./"), os.path.realpath(wanted)
    return (
        [scan for scan in scans if name in (scan.name, split_name(scan.name)[0])]
        or [scan for scan in scans if scan.path and os.path.realpath(scan.path) == path]
        or [scan for scan in scans if name == stem_of(scan)]
    )


def scans_matching(scans: Sequence[ScanSource], pattern: str) -> list[ScanSource]:
    """Finds the scans whose name, stem or end of path fits a pattern with the wildcards * and ?."""
    pattern = os.path.normpath(pattern).replace("[", "[[]")  # brackets are common in the names of folders
    return [
        scan
        for scan in scans
        if any(fnmatchcase(name, pattern) for name in (scan.name, stem_of(scan)))
        or (scan.path and Path(pattern).name and scan.path.absolute().match(pattern))
    ]


def file_called(scans: Sequence[ScanSource], wanted: str, where: str) -> list[ScanSource]:
    """Finds one scan, or all scans of one file. `where` names the option or the list in an error."""
    if not (found := scans_called(scans, wanted)):
        raise unknown_name(where, wanted, "scan", (scan.name for scan in scans))
    if len({split_name(scan.name)[0] for scan in found}) > 1:
        raise _ambiguous(where, wanted, found)
    return found


def scan_called(scans: Sequence[ScanSource], wanted: str, where: str) -> ScanSource:
    if len(found := file_called(scans, wanted, where)) > 1:
        raise _ambiguous(where, wanted, found)
    return found[0]


def unknown_name(where: str, name: str, kind: str, known: Iterable[str]) -> InputError:
    names = listed(list(dict.fromkeys(known)), MAX_SUGGESTED) or "none"
    return InputError(f"{where}: no {kind} is called {name!r}; the names are: {names}")


def _ambiguous(where: str, wanted: str, found: Sequence[ScanSource]) -> InputError:
    return InputError(f"{where}: {wanted!r} can mean {listed([scan.name for scan in found])}; name one of them")
