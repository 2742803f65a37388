"""The result of aligning a survey."""

from dataclasses import dataclass, field
from pathlib import Path

from dualreg_cy.core.frame import Frame
from dualreg_cy.core.geometry import Floats, Singles
from dualreg_cy.core.settings import Settings
from dualreg_cy.features.cloud_facts import CloudFacts
from dualreg_cy.features.scales import SharedScales
from dualreg_cy.features.view import View
from dualreg_cy.io.crs.georeference import Georeference
from dualreg_cy.survey.linking.signature import Signature
from dualreg_cy.survey.solve import Solution

from .accuracy import Accuracy, ControlEntry, Finding


@dataclass(frozen=True, eq=False)
class Survey:
    """What `align` returns: a transform for each scan that could be placed, and a reason for each of the others.

    A transform is 4×4, from the scan file's coordinates to the reference file's or the control's, each in its own unit.
    `sigma`, `control` and `accuracy` are as in the report.

    Example:
        survey = align("scans/")
        print(survey.poses["station_2.laz"], survey.unplaced)
    """

    poses: dict[str, Floats]  # file name → transform into the reference's frame; placed scans only
    unplaced: dict[str, str]  # file name → reason
    reference: str
    groups: list[list[str]]  # of unplaced scans that tie to each other
    warnings: list[str]
    _details: "SurveyDetails" = field(repr=False)
    sigma: dict[str, float] = field(default_factory=dict)  # file name → its station's uncertainty; placed scans only
    control: list[ControlEntry] = field(default_factory=list)
    accuracy: Accuracy = field(default_factory=Accuracy)
    title: str | None = None  # of its report


@dataclass(frozen=True)
class SurveyDetails:
    """What the reports and the export need besides. Links number the scans by their place in `usable`."""

    scans: list["ScanFile"]
    usable: list["ScanFile"]
    overviews: list["ScanOverview"]
    solution: Solution
    working_poses: dict[int, Floats]  # of the placed scans, into the datum's working frame
    places: dict[str, list["OpenPlace"]]  # that fit each unplaced scan, the best first
    datum: "Datum"
    shared: SharedScales
    settings: Settings
    lists: list[Path] = field(default_factory=list)  # the files of control points and picks
    fixed: set[str] = field(default_factory=set)  # the scans that the user holds, as opposed to a job's earlier runs
    guidance: str = ""  # stands for the control, picks and links that the user gave
    excluded: list[str] = field(default_factory=list)
    links_given: dict[str, list[tuple[str, str]]] = field(default_factory=dict)  # under "forbid" and "link"
    covariances: dict[str, Floats] = field(default_factory=dict)  # of the placed stations
    findings: list[Finding] = field(default_factory=list)  # of the accuracy statement

    @property
    def is_metric(self) -> bool:
        return any(frame.unit_is_declared for frame in (self.datum.frame, *(one.facts.frame for one in self.overviews)))

    @property
    def metres_per_unit(self) -> tuple[float, float] | None:
        """Of the delivered coordinates. A reference that declares no unit is taken to share the other scans'."""
        frame = self.datum.frame
        assumed = (frame.unit, frame.unit * frame.height_ratio) if self.is_metric else None
        return self.datum.georeference.metres_per_unit or assumed

    @property
    def guesses(self) -> dict[str, Floats]:
        return {name: places[0].transform for name, places in self.places.items() if places}


@dataclass(frozen=True)
class OpenPlace:
    """A place that an unplaced scan might have."""

    transform: Floats  # from its file into the survey's frame
    beside: str  # the placed scan that sees the most of it there
    station: Floats  # in the survey's frame


@dataclass(frozen=True)
class ScanFile:
    """A file, or one scan of a file that holds several."""

    name: str
    path: Path
    part: int | None = None
    sha256: str | None = None  # of the file
    error: str | None = None  # why it cannot be read
    may_pass: bool = False  # the error is the storage's, and a retry may succeed
    stamp: tuple[int, ...] | None = None  # the file's size and times of change, before its checksum was taken

    @property
    def key(self) -> str:
        """Stands for the content, whatever the file is called."""
        return f"{self.sha256}" if self.part is None else f"{self.sha256}-{self.part}"


@dataclass(frozen=True)
class ScanOverview:
    """What the survey keeps of a prepared scan besides its points."""

    facts: CloudFacts
    signature: Signature
    view: View

    @property
    def station(self) -> Singles:
        """In the working frame: the scanner's position where it is evident, and else the cloud's centre."""
        return self.view.position if self.view.is_evident else self.view.probes.mean(axis=0)

    def __str__(self) -> str:
        return "described, and ready to be paired"


@dataclass(frozen=True)
class Datum:
    """The frame that a survey is delivered in, and the scans that are held in it."""

    frame: Frame
    georeference: Georeference
    held: dict[str, Floats]  # scan name → transform from its file into the frame
    reference: str  # the scan or the control list that gave it
    crs_is_stated: bool = False  # by the user, who may state another next time
