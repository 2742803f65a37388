"""The JSON reports. data_schemas/ is generated from these models; a change to them needs a new schema_version."""

import platform
from collections.abc import Iterable
from importlib.metadata import version
from pathlib import PurePath
from typing import Annotated, Literal, TypeVar

from pydantic import BaseModel, Field, PlainSerializer

from dualreg_cy import __version__
from dualreg_cy.core.options import PairOptions, PoseOptions
from dualreg_cy.core.text import printable
from dualreg_cy.io.poses_table import POSES_CSV
from dualreg_cy.survey.entries import (
    Accuracy,
    ControlEntry,
    Finding,
    Histogram,
    LengthUnit,
    LinkEntry,
    LoopEntry,
    ScanEntry,
    Transform,
    UnitSizes,
    Vector,
    Verdict,
)

REPORT_JSON, REPORT_HTML = "report.json", "report.html"
REPORT_FILES = (POSES_CSV, REPORT_HTML, REPORT_JSON)
# A program gets the path. The JSON goes to clients, so it holds only the file's name.
OutputPath = Annotated[str, PlainSerializer(lambda path: PurePath(path).name, str, when_used="json")]


def versions() -> dict[str, str]:
    return {"dualreg": __version__, "python": platform.python_version()} | {
        name: version(name) for name in ("numpy", "scipy", "laspy")
    }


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
    output: OutputPath | None = Field(description="The cloud that was written, if any.")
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
    settings: PairOptions
    warnings: list[str]
    versions: dict[str, str]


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
    merged: OutputPath | None = Field(description="The merged cloud. Its point_source_id counts placed scans from 1.")
    stale: list[str] = Field([], description="Where this run moved the clouds that are no longer part of the survey.")
    advice: list[str] = Field(description="What to look at, and why.")
    findings: list[Finding] = Field([], description="The advice, in its order, with what each piece is about.")
    excluded: list[str] = Field([], description="Scans that the user left out.")
    forbidden: list[tuple[str, str]] = Field([], description="Pairs of scans whose link the user ruled out.")
    control: list[ControlEntry] = Field([], description="The points of the control list, in its order.")
    accuracy: Accuracy = Accuracy()
    voxel_size: float
    settings: PoseOptions
    warnings: list[str]
    versions: dict[str, str]


Report = TypeVar("Report", PairReport, SurveyReport)


def with_warnings(report: Report, warnings: Iterable[str]) -> Report:
    """Adds those of the warnings that the report does not have yet."""
    return report.model_copy(update={"warnings": list(dict.fromkeys([*report.warnings, *map(printable, warnings)]))})
