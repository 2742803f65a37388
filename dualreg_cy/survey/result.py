"""The result of aligning a survey."""

from dataclasses import dataclass

from dualreg_cy.core.geometry import Floats
from dualreg_cy.core.options import SurveyOptions

from .datum import Datum
from .entries import Accuracy, ControlEntry, Finding, LengthUnit, LinkEntry, LoopEntry, ScanEntry
from .guidance import Guidance
from .linking.links import PairJob
from .scans import PreparedScans


@dataclass(frozen=True, eq=False, repr=False)
class AlignedSurvey:
    """All that is decided about a survey. Scans are known by their names, and reports only read it."""

    poses: dict[str, Floats]  # of the placed scans: from the scan file's coordinates to the survey's
    unplaced: dict[str, str]  # the reason for each of the others
    reference: str  # the scan or the control list that gives the frame
    groups: list[list[str]]  # of unplaced scans that tie to each other
    sigma: dict[str, float]  # the uncertainty of each placed scan's station
    scans: list[ScanEntry]
    links: list[LinkEntry]
    loops: list[LoopEntry]
    control: list[ControlEntry]
    accuracy: Accuracy
    findings: list[Finding]
    warnings: list[str]
    title: str | None
    length_unit: LengthUnit  # of residuals and distances
    metres_per_unit: tuple[float, float] | None  # of the survey's coordinates, in plan and in height
    datum: Datum
    working_poses: dict[str, Floats]  # `poses` between the working frames, for drawing
    tried: list[PairJob]  # with scans numbered as in `prepared.usable`
    options: SurveyOptions
    guidance: Guidance
    prepared: PreparedScans
