"""A survey's report."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from dualreg_cy.core.options import PoseOptions
from dualreg_cy.core.text import printable
from dualreg_cy.survey.entries import ScanEntry
from dualreg_cy.survey.result import AlignedSurvey

from .models import SurveyReport, versions, with_warnings


def with_absent(survey: AlignedSurvey, absent: Sequence[ScanEntry]) -> list[ScanEntry]:
    """Returns the scans in the order of the report and of the merged cloud, in which the absent ones come last."""
    names = {scan.name for scan in absent}
    return [*(scan for scan in survey.scans if scan.name not in names), *absent]


def survey_report(
    survey: AlignedSurvey,
    outputs: Mapping[str, Path],
    merged: Path | None,
    absent: Sequence[ScanEntry],
    stale: Sequence[str],
    warnings: Sequence[str],
) -> SurveyReport:
    """Adds to a survey what its delivery knows: the `outputs` by scan, and the `absent` scans whose clouds stay."""
    scans, held = {scan.name: scan for scan in with_absent(survey, absent)}, {one.name for one in absent if one.placed}
    findings = [one for one in survey.findings if not (one.kind == "unplaced" and held.intersection(one.scans))]
    scans |= {name: scans[name].model_copy(update={"output": printable(path.name)}) for name, path in outputs.items()}
    report = SurveyReport(
        schema_version=1,
        title=survey.title and printable(survey.title),
        reference=survey.reference,
        crs=survey.datum.georeference.wkt,
        metres_per_unit=survey.metres_per_unit,
        length_unit=survey.length_unit,
        scans=list(scans.values()),
        links=survey.links,
        loops=survey.loops,
        groups=survey.groups,
        pairs_tried=len({(job.source, job.target) for job in survey.tried}),
        merged=printable(merged) if merged else None,
        stale=list(map(printable, stale)),
        control=survey.control,
        accuracy=survey.accuracy,
        advice=[one.text for one in findings],
        findings=findings,
        excluded=survey.guidance.excluded,
        forbidden=survey.guidance.forbidden,
        voxel_size=survey.prepared.shared.scales.feature_voxel,
        settings=survey.options.only(PoseOptions),
        warnings=[],
        versions=versions(),
    )
    return with_warnings(report, [*survey.warnings, *warnings])
