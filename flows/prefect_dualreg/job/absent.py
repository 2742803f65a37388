"""The held scans that a run lacked, or could not read. They are still part of the survey, so their clouds stay."""

from pathlib import Path

from dualreg_cy.core.scan_source import ScanSource, split_name
from dualreg_cy.delivery.survey import Destination
from dualreg_cy.io.scan_names import scans_called
from dualreg_cy.report.models import SurveyReport
from dualreg_cy.survey.entries import ScanEntry
from dualreg_cy.survey.result import AlignedSurvey

from .model import Job
from .state import State


def absent_scans(
    survey: AlignedSurvey, last: SurveyReport | None, state: State, job: Job, to: Destination
) -> list[ScanEntry]:
    """Returns their entries of the `last` report. One that cannot be read is reported as unplaced, with the reason.

    A scan is not among them if the job excludes it, or if its cloud is gone or would now be in another frame or CRS.
    """
    if last is None or last.crs != survey.datum.georeference.wkt:
        return []
    here = {*survey.prepared.names, *survey.guidance.excluded}, {scan.key for scan in survey.prepared.usable}
    taken, found = {to.clouds[name].name.lower() for name in survey.prepared.names}, []
    for entry in (entry for entry in last.scans if entry.output and entry.transform):
        file, part = split_name(entry.name)
        scan = ScanSource(entry.name, Path(file), part=part, sha256=entry.sha256)
        is_held = state.delivered.get(scan.key) == entry.transform and not (scan.name in here[0] or scan.key in here[1])
        is_excluded = any(scans_called([scan], wanted) or Path(wanted).match(file) for wanted in job.exclude)
        has_cloud = str(entry.output).lower() not in taken and (to.folder / str(entry.output)).is_file()
        if is_held and has_cloud and not is_excluded:
            reason = next((one.reason for one in survey.scans if one.name == entry.name), None)
            news = {"absent": True, "held": True, "placed": reason is None, "reason": reason, "links": 0, "rmse": None}
            found.append(entry.model_copy(update=news))
    return found
