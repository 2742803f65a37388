"""Writes moved clouds: one by itself, as `export` and `transform` do, or as part of a larger delivery."""

from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path

from dualreg_cy.core.scan_source import ScanSource
from dualreg_cy.io.crs.georeference import Georeference
from dualreg_cy.io.scans import require_unchanged
from dualreg_cy.io.writing import Placed, check_output, write_cloud

from .outputs import refuse_overwriting
from .transaction import Delivery

WAVEFORM_ENDINGS = (".wdp", ".WDP")


def files_of(scans: Iterable[ScanSource]) -> list[Path]:
    """Returns the files that scans are read from, with those that may hold their waveform samples."""
    paths = list(dict.fromkeys(scan.path for scan in scans if scan.path and scan.path.name))
    return paths + [path.with_suffix(ending) for path in paths for ending in WAVEFORM_ENDINGS]


def deliver_cloud(
    scans: Sequence[Placed], output: Path, georeference: Georeference | None, force: bool, other_inputs: Iterable[Path]
) -> list[str]:
    """Writes one scan, or several as one cloud, and returns the warnings."""
    inputs = [*files_of(placed.scan for placed in scans), *other_inputs]
    refuse_overwriting([check_output(output)], inputs)
    write = partial(write_cloud, scans, georeference=georeference, merged=len(scans) > 1, force=force)
    with Delivery(inputs) as delivery:
        return delivery.write(output, write) + delivery.commit()


def write_as_registered(
    scans: Sequence[Placed], georeference: Georeference, merged: bool, force: bool, output: Path
) -> list[str]:
    """Writes scans at the poses that were found for them, unless a scan has been changed since they were."""
    files = {placed.scan.content: placed.scan for placed in scans if placed.scan.stamp or placed.scan.sha256}

    def require_all_unchanged() -> None:
        for scan in files.values():
            require_unchanged(scan, "it has changed since it was registered, so nothing was written; run again")

    require_all_unchanged()
    warnings = write_cloud(scans, output, georeference, merged=merged, force=force)
    require_all_unchanged()
    return warnings
