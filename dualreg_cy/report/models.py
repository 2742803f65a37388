"""The JSON reports. data_schemas/ is generated from these models; a change to them needs a new schema_version."""

import platform
from importlib.metadata import version
from typing import Annotated, Literal

from pydantic import BaseModel, Field

from dualreg_cy import __version__
from dualreg_cy.core.settings import PairSettings, Settings
from dualreg_cy.results.accuracy import Accuracy, ControlEntry, Finding, Vector

Row = Annotated[list[float], Field(min_length=4, max_length=4)]
Transform = Annotated[
    list[Row], Field(min_length=4, max_length=4, description="4×4 by rows, from file coordinates to file coordinates.")
]
Verdict = Literal["good", "doubtful", "failed"]
UnitSizes = tuple[Annotated[float, Field(gt=0)], Annotated[float, Field(gt=0)]]
LengthUnit = Annotated[
    Literal["metre", "file unit"],
    Field(description="Of residuals and distances: metres if any file declares its unit."),
]


def versions() -> dict[str, str]:
    return {"dualreg": __version__, "python": platform.python_version()} | {
        name: version(name) for name in ("numpy", "scipy", "laspy")
    }


class Histogram(BaseModel):
    """Point-to-plane residuals in equal bins from -span to span. The end bins take what lies beyond."""

    span: float
    counts: list[int]


class WeakDirection(BaseModel):
    kind: Literal["shift", "turn"]
    axis: Vector
    strength: float = Field(description="The share of the overlap that resists this motion; a third is the most.")


class InputFile(BaseModel):
    name: str
    sha256: str | None
    points: int


class PairReport(BaseModel):
    """The result of registering one cloud onto another."""

    schema_version: Literal[1]
    title: str | None = None
    verdict: Verdict
    reasons: list[str]
    transform: Transform | None = Field(description="Null if no pose was found at all.")
    source: InputFile
    target: InputFile
    output: str | None = Field(description="The cloud that was written, if any.")
    crs: str | None = Field(None, description="Of the target, as WKT.")
    metres_per_unit: UnitSizes | None = Field(None, description="Of the target, in plan and in height.")
    length_unit: LengthUnit
    overlap: float = Field(description="The larger of the two clouds' shares that lie near the other.")
    rmse: float | None = Field(description="Point to plane, over the overlap.")
    rmse_before: float | None = Field(description="The same, before fine alignment.")
    margin: float | None = Field(description="Log-odds over the best different pose; null if there was none.")
    information: list[list[float]] = Field(description="6×6: a turn in radians about the pivot, then a shift.")
    pivot: Vector = Field(description="The overlap's centre, in the target's coordinates.")
    weak_directions: list[WeakDirection]
    moved_distance: float | None = Field(description="How far the source moved at its own centre.")
    moved_deg: float | None
    scale: float = Field(1.0, description="That was solved for, besides any change of unit. The transform includes it.")
    changed_share: float | None = Field(None, description="Of what both clouds cover; null if that cannot be told.")
    changed_points: list[Vector] = Field([], description="Some places that changed, in the target's coordinates.")
    residuals: Histogram
    voxel_size: float
    settings: PairSettings
    warnings: list[str]
    versions: dict[str, str]


class PlaceEntry(BaseModel):
    """A place that an unplaced scan might have."""

    transform: Transform
    beside: str = Field(description="The placed scan that sees the most of it there.")
    station: Vector


class ScanEntry(BaseModel):
    name: str
    placed: bool
    transform: Transform | None
    reason: str | None = Field(description="Why it is unplaced.")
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


class LinkEntry(BaseModel):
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


class LoopEntry(BaseModel):
    """The shortest loop through a link, closed with the pairs' own poses, before adjustment."""

    scans: list[str]
    misclosure: float
    misclosure_deg: float


class SurveyReport(BaseModel):
    """The result of aligning a survey."""

    schema_version: Literal[1]
    title: str | None = None
    reference: str
    crs: str | None = Field(description="Of the outputs, as WKT.")
    metres_per_unit: UnitSizes | None = Field(
        None, description="Of the outputs' coordinates, in plan and in height, if that is known."
    )
    length_unit: LengthUnit
    scans: list[ScanEntry]
    links: list[LinkEntry]
    loops: list[LoopEntry]
    groups: list[list[str]] = Field(description="Of unplaced scans that tie only to each other.")
    pairs_tried: int
    merged: str | None = Field(description="The merged cloud, whose point_source_id counts the placed scans from 1.")
    stale: list[str] = Field([], description="Earlier runs' clouds, from this folder. The warnings open with one each.")
    advice: list[str] = Field(description="What to look at, and why.")
    findings: list[Finding] = Field([], description="The advice, in its order, with what each piece is about.")
    excluded: list[str] = Field([], description="Scans that the user left out.")
    forbidden: list[tuple[str, str]] = Field([], description="Pairs of scans whose link the user ruled out.")
    control: list[ControlEntry] = Field([], description="The points of the control list, in its order.")
    accuracy: Accuracy = Accuracy()
    voxel_size: float
    settings: Settings
    warnings: list[str]
    versions: dict[str, str]
