"""How accurate a survey is. Lengths are in metres if any unit is known, and else in the files' own."""

import math
from typing import Annotated, Literal

from pydantic import BaseModel, Field

Vector = Annotated[list[float], Field(min_length=3, max_length=3)]
Role = Literal["control", "check", "rejected", "not found"]
SIGMAS_95 = 1.96  # for an error in one direction; one that is spread over three stays within fewer


class ControlEntry(BaseModel):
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
        """By more than measuring the point explains."""
        return self.distance > tolerance + SIGMAS_95 * (self.sigma or 0)


class Residuals(BaseModel):
    """Over some points: their root mean square in plan, in height and in space, and the longest."""

    points: int
    rmse_plan: float
    rmse_height: float
    rmse: float
    worst: float


class GridScale(BaseModel):
    """A length in the list's plan over the same length in the scans."""

    factor: float
    sigma: float
    applied: bool = Field(description="The clouds' plan coordinates are scaled by it, so that they lie on the grid.")


class Finding(BaseModel):
    """A piece of advice, and what it is about."""

    kind: Literal["tolerance", "blunder", "held", "scale", "not found", "unchecked", "unplaced", "link"]
    text: str
    scans: list[str] = Field([], description="Of a link, its two ends.")
    points: list[str] = Field([], description="Control points, check points or picks.")
    option: str | None = Field(None, description="What to add to the command to act on it. The text has it too.")


class Accuracy(BaseModel):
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
