"""What a survey's result says of each scan, link and control point, and of its accuracy.

Lengths are in metres if any unit is known, and else in the files' own. The JSON report holds these values as they are.
"""

import math
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

Vector = Annotated[list[float], Field(min_length=3, max_length=3)]
Row = Annotated[list[float], Field(min_length=4, max_length=4)]
Transform = Annotated[
    list[Row], Field(min_length=4, max_length=4, description="4×4 by rows, from file coordinates to file coordinates.")
]
UnitSizes = tuple[Annotated[float, Field(gt=0)], Annotated[float, Field(gt=0)]]
Verdict = Literal["good", "doubtful", "failed"]
LengthUnit = Annotated[
    Literal["metre", "file unit"],
    Field(description="Of residuals and distances: metres if any file declares its unit."),
]
Role = Literal["control", "check", "rejected", "not found"]
SIGMAS_95 = 1.96  # for an error in one direction; one that is spread over three stays within fewer


class Entry(BaseModel):
    model_config = ConfigDict(frozen=True)


class Histogram(Entry):
    """Point-to-plane residuals in equal bins from -span to span. The end bins take what lies beyond."""

    span: float
    counts: list[int]


class PlaceEntry(Entry):
    """A place that an unplaced scan might have."""

    transform: Transform
    beside: str = Field(description="The placed scan that sees the most of it there.")
    station: Vector


class ScanEntry(Entry):
    name: str
    placed: bool
    transform: Transform | None
    reason: str | None = Field(description="Why it is unplaced, or why the file of an absent scan cannot be read.")
    held: bool = Field(description="It was kept where it was, and gives the frame.")
    checked: bool = Field(
        description="A check that could have failed confirms it: a loop, two fixed scans, or two listed points."
    )
    links: int
    rmse: float | None = Field(description="Over its links in use.")
    station: Vector | None = Field(description="The scanner's position if known, else the cloud's centre.")
    points: int | None
    sha256: str | None
    output: str | None
    sigma: float | None = Field(
        None, description="The station's uncertainty in the delivered frame: the root of its covariance's trace."
    )
    covariance: Annotated[list[Vector], Field(min_length=3, max_length=3)] | None = Field(
        None, description="Of the station, along the frame's axes. Its first two rows and columns give the ellipse."
    )
    by_order: bool = Field(False, description="It fits several places, and the order of capture picked this one.")
    by_link: bool = Field(False, description="Only a link that the user asked for places it.")
    places: list[PlaceEntry] = Field(
        [], description="If it is unplaced: those that fit about equally well, the best first."
    )
    absent: bool = Field(False, description="A job holds it, though its file was missing or unreadable in this run.")

    @property
    def status(self) -> str:
        if not self.placed:
            return "unplaced"
        return "by order" if self.by_order else "held" if self.held else "checked" if self.checked else "unchecked"


class LinkEntry(Entry):
    source: str
    target: str
    status: Literal["used", "confirmed", "rejected", "unused"] = Field(
        description="confirmed: doubtful alone, but a loop agrees. rejected: good alone, but the others disagree."
    )
    verdict: Verdict
    reasons: list[str]
    transform: Transform = Field(description="From the pair alone.")
    overlap: float
    margin: float | None
    rmse: float | None = Field(description="Point to plane; at the final poses if the link is in use.")
    disagreement: float | None = Field(description="How far the final poses are from the pair's own, at the overlap.")
    residuals: Histogram
    forced: bool = Field(False, description="The user asked for it, with `link`.")
    flaw: Literal["forced", "moved", "rough"] | None = Field(None, description="Why a link in use deserves a look.")

    @property
    def is_in_use(self) -> bool:
        return self.status in ("used", "confirmed")


class LoopEntry(Entry):
    """The shortest loop through a link, closed with the pairs' own poses, before adjustment."""

    scans: list[str]
    misclosure: float
    misclosure_deg: float


class ControlEntry(Entry):
    name: str
    role: Role
    residual: Vector | None = Field(
        description="Where the delivered scans have the point, less where the list has it: east, north and up."
    )
    position: Vector | None = Field(None, description="As listed, in the clouds' coordinates: east, north and up.")
    sigma: float | None = Field(None, description="Of measuring the point, in the list and the scans together.")
    seen_as: Literal["sphere", "checkerboard", "pick", "station"] | None = None
    scans: list[str] = Field([], description="Those that show it.")

    @property
    def distance(self) -> float:
        return math.hypot(*self.residual or ())

    def exceeds(self, tolerance: float) -> bool:
        """Tells whether the point misses the tolerance by more than measuring it explains."""
        return self.distance > tolerance + SIGMAS_95 * (self.sigma or 0)


class Residuals(Entry):
    """The residuals of some points: their root mean square in plan, in height and in space, and the longest."""

    points: int
    rmse_plan: float
    rmse_height: float
    rmse: float
    worst: float


class GridScale(Entry):
    """A length in the list's plan over the same length in the scans."""

    factor: float
    sigma: float
    applied: bool = Field(description="The clouds' plan coordinates are scaled by it, so that they lie on the grid.")


class Finding(Entry):
    """A piece of advice, and what it is about."""

    kind: Literal["tolerance", "blunder", "held", "scale", "not found", "unchecked", "unplaced", "link"]
    text: str
    scans: list[str] = Field([], description="Of a link, its two ends.")
    points: list[str] = Field([], description="Control points, check points or picks.")
    option: str | None = Field(None, description="What to add to the command to act on it. The text has it too.")


class Accuracy(Entry):
    tolerance: float | None = None
    passed: bool | None = Field(
        None, description="The 95 % bound and both RMSEs are within the tolerance, and no point is clearly beyond it."
    )
    control: Residuals | None = None
    check: Residuals | None = None
    worst_sigma: float | None = Field(None, description="The largest of the stations' sigmas.")
    bound_95: float | None = Field(
        None, description="1.96 sigmas, for the worst scan, of a point at that scan's median range."
    )
    bound_scan: str | None = Field(None, description="That worst scan.")
    scale: GridScale | None = None
    sphere_diameters: list[float] = Field([], description="The sizes of the spheres that were used.")
    variance_factors: dict[str, float] = Field(
        {}, description="For each kind of observation, what its residuals made us multiply its variances by."
    )
    findings: list[str] = Field([], description="What failed, what was rejected, and what is unchecked.")
