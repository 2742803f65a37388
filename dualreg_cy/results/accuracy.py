"""How accurate a survey is. Lengths are in metres if any unit is known, and else in the files' own."""

import math
from typing import Annotated, Literal

from pydantic import BaseModel, Field

Role = Literal["control", "check", "rejected", "not found"]
SIGMAS_95 = 1.96  # for an error in one direction; one that is spread over three stays within fewer


class ControlEntry(BaseModel):
    name: str
    role: Role
    residual: Annotated[list[float], Field(min_length=3, max_length=3)] | None = Field(
        description="Where the delivered scans have the point, less where the list has it: east, north and up."
    )
    sigma: float | None = Field(None, description="Of measuring the point, in the list and the scans together.")
    seen_as: Literal["sphere", "checkerboard", "pick", "station"] | None = None
    scans: list[str] = Field([], description="Those that show it.")

    def exceeds(self, tolerance: float) -> bool:
        """By more than measuring the point explains."""
        return math.hypot(*self.residual or ()) > tolerance + SIGMAS_95 * (self.sigma or 0)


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
    scale: GridScale | None = None
    findings: list[str] = Field([], description="What failed, what was rejected, and what is unchecked.")
