"""`align`, and the `Survey` that it returns."""

from dataclasses import dataclass
from typing import Any

from dualreg_cy.core.cloud import PathArg
from dualreg_cy.core.errors import warn_user
from dualreg_cy.core.options import DeliveryOptions, SurveyOptions
from dualreg_cy.core.text import counted, length, listed, printable
from dualreg_cy.core.threads import thread_count
from dualreg_cy.core.validation import local_path
from dualreg_cy.io.scans import find_scans
from dualreg_cy.report.models import SurveyReport
from dualreg_cy.steps.step import ThreadRunner
from dualreg_cy.survey.driver import align_scans
from dualreg_cy.survey.result import AlignedSurvey

from .keywords import taking


@dataclass(frozen=True, eq=False, repr=False)
class Survey(AlignedSurvey):
    """A transform for each scan that could be placed, and a reason for each of the others.

    A transform is 4×4, from the scan's coordinates to the reference's or the control's, each in its own unit.
    docs/api.md explains each field.

    Example:
        survey = align("scans/")
        print(survey.poses["station_2.laz"], survey.unplaced)
    """

    @taking(DeliveryOptions, "self folder")
    def export(self, folder: PathArg, *, options: DeliveryOptions) -> SurveyReport:
        """Writes what `dualreg align` writes: a cloud for each placed scan, and the reports.

        Args:
            folder: It is made if it does not exist.

        Returns:
            The report, as a pydantic model.

        Example:
            align("scans/").export("registered", merge="site.laz")
        """
        from dualreg_cy.delivery.survey import deliver_survey, destination_for  # Jinja and Pillow are slow to import

        to = destination_for(self.prepared.given, local_path(folder), options, self.options)
        report = deliver_survey(self, to, ThreadRunner(thread_count(self.options.threads)))
        warn_user(warning for warning in report.warnings if warning not in self.warnings)
        return report

    def __repr__(self) -> str:
        accuracy, unit = self.accuracy, self.length_unit
        lines = [
            f"Survey: {len(self.poses)} of {counted(len(self.scans), 'scan')} placed in the frame of {self.reference}",
            f"the worst scan is within {length(accuracy.bound_95, unit)} at 95 %",
        ]
        if accuracy.tolerance:
            lines.append(f"the tolerance of {length(accuracy.tolerance, unit)} is {'not ' * (not accuracy.passed)}met")
        if self.unplaced:
            lines.append(f"unplaced: {listed(list(self.unplaced))}")
        return "\n".join(map(printable, lines))

    def _repr_html_(self) -> str:
        from dualreg_cy.report.html import survey_summary

        return survey_summary(self, repr(self))


@taking(SurveyOptions, "paths reference")
def align(paths: Any, *, options: SurveyOptions) -> Survey:
    """Brings many scans into one frame. It writes nothing; `Survey.export` does.

    Args:
        paths: Files, folders of them, or clouds in memory as `register` takes them. A cloud with no name is called
            scan_1, scan_2 and so on, by its place in the list. A dictionary names its clouds by its keys.

    Returns:
        A `Survey`, with a transform for each placed scan and a reason for each of the others.

    Example:
        survey = align("scans/", reference="station_1.laz")
        survey.export("registered")
    """
    scans = find_scans(paths, options)
    survey = align_scans(scans, options, ThreadRunner(thread_count(options.threads)))
    warn_user(survey.warnings)
    return Survey(**vars(survey))
