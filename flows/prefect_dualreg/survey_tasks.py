"""The tasks that only a survey needs, besides its batches."""

import logging
from dataclasses import dataclass
from pathlib import Path

from prefect.runtime import task_run

from dualreg_cy.io.crs.georeference import Georeference
from dualreg_cy.io.writing import Placed, write_merged, write_moved
from dualreg_cy.pipeline.scan_files import ScanFile, checksum, find_scans

from . import tasks
from .cache.references import ScanRef
from .cache.store import Key, Store, key_of
from .conventions import RETRY_DELAYS_SECONDS, log, stage_task


@dataclass(frozen=True)
class Inbox:
    name: str
    paths: list[Path]


@stage_task("find scans in")
def identify(inbox: Inbox) -> list[ScanFile]:
    scans = find_scans(inbox.paths)
    if (flaky := [scan.error for scan in scans if scan.may_pass]) and task_run.get_run_count() <= len(
        RETRY_DELAYS_SECONDS
    ):
        raise OSError(flaky[0])
    log(f"{len(scans)} scans")
    return scans


@stage_task("features")
def describe(scan: ScanRef) -> ScanRef:
    scan = tasks.features.fn(scan)
    scan.card()
    scan.drop_earlier_stages()
    return scan


@dataclass(frozen=True)
class Delivery:
    """One output file: a scan, or all of them merged."""

    store: Store
    output: Path
    scans: list[tuple[str, Placed]]  # with the key of each one's content
    georeference: Georeference
    merged: bool = False

    @property
    def name(self) -> str:
        return self.output.name

    @property
    def _key(self) -> Key:
        return key_of(
            "export",
            self.output.name,
            [(key, placed.transform.tolist()) for key, placed in self.scans],
            self.georeference,
            self.merged,
        )

    def warnings_if_intact(self) -> list[str] | None:
        """None unless the output is still exactly what an earlier run wrote for these inputs."""
        receipt = self.store.get(self._key)
        return receipt[1] if receipt and self.output.is_file() and checksum(self.output) == receipt[0] else None

    def write(self) -> list[str]:
        placed = [one for _, one in self.scans]
        if self.merged:
            notes = write_merged(placed, self.output, self.georeference)
        else:
            notes = write_moved(placed[0].path, self.output, placed[0].transform, self.georeference, placed[0].scan)
        return self.store.put(self._key, (checksum(self.output), notes))[1]


@stage_task("export")
def export_cloud(delivery: Delivery) -> list[str]:
    notes = delivery.write()
    log(f"wrote {delivery.output}")
    for note in notes:
        log(note, logging.WARNING)
    return notes
