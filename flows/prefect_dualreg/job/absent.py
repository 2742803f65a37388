"""The held scans that a run lacked, or could not read. They are still part of the survey, so their clouds stay."""

from collections.abc import Mapping
from pathlib import Path

from dualreg_cy.core.scan_source import ScanSource, split_name
from dualreg_cy.delivery.record import Checksums, WrittenFile, read_record
from dualreg_cy.delivery.survey import Destination
from dualreg_cy.io.applied_matrices import was_last_moved_by
from dualreg_cy.io.scan_names import scans_called
from dualreg_cy.report.models import SurveyReport
from dualreg_cy.survey.entries import ScanEntry
from dualreg_cy.survey.result import AlignedSurvey

from .model import Job
from .state import State

CHANGED = "its file is absent or unreadable, and its delivered cloud was changed; bring the scan back, or exclude it"
_UNPLACED = dict.fromkeys(("transform", "station", "output", "sigma", "covariance"), None) | dict.fromkeys(
    ("placed", "held", "checked", "by_order", "by_link"), False
)


def absent_scans(
    survey: AlignedSurvey, last: SurveyReport | None, state: State, job: Job, to: Destination
) -> list[ScanEntry]:
    """Returns their entries of the `last` report. One whose cloud is no longer as it was delivered is unplaced.

    A scan is not among them if the job excludes it, or if its cloud is gone or would now be in another frame or CRS.
    """
    if last is None or last.crs != survey.datum.georeference.wkt:
        return []
    names, keys = {*survey.prepared.names, *survey.guidance.excluded}, {scan.key for scan in survey.prepared.usable}
    taken, record, found = {to.clouds[name].name.lower() for name in survey.prepared.names}, read_record(to.folder), []
    for entry in last.scans:
        file, part = split_name(entry.name)
        scan, cloud = ScanSource(entry.name, Path(file), part=part, sha256=entry.sha256), to.folder / str(entry.output)
        is_excluded = any(scans_called([scan], wanted) or Path(wanted).match(file) for wanted in job.exclude)
        if is_excluded or scan.name in names or scan.key in keys or scan.key not in state.delivered:
            continue
        if entry.absent and not entry.transform:
            found.append(entry)
        elif state.delivered[scan.key] == entry.transform and cloud.name.lower() not in taken and cloud.is_file():
            news = {"absent": True, "links": 0, "rmse": None}
            held = {"placed": True, "held": True, "reason": survey.unplaced.get(entry.name)}
            status = held if _is_as_delivered(cloud, entry, record) else _UNPLACED | {"reason": CHANGED}
            found.append(entry.model_copy(update=news | status))
    return found


def _is_as_delivered(cloud: Path, entry: ScanEntry, record: Mapping[str, WrittenFile]) -> bool:
    """An edit can move points and keep our matrix, so the matrix counts only where no checksum was recorded."""
    if cloud.name in record:
        return Checksums().match(cloud, record[cloud.name])
    return was_last_moved_by(cloud, entry.transform)


def absence_warnings(absent: list[ScanEntry]) -> list[str]:
    return [
        f"{scan.reason or f'{scan.name} is absent'}, and its cloud stays as it was delivered"
        if scan.placed
        else f"{scan.name} is unplaced: {scan.reason}"
        for scan in absent
    ]
