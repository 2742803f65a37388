"""What is known of a cloud apart from its points."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

from dualreg_cy.core.frame import Frame
from dualreg_cy.core.geometry import Floats
from dualreg_cy.core.options import ReadOptions
from dualreg_cy.core.scan_source import NO_READ_OPTIONS

from .census import Census

if TYPE_CHECKING:
    from dualreg_cy.io.crs.georeference import Georeference


@dataclass(frozen=True)
class FoundScale:
    """What the search for a source's scale leaves for its registration. The scale itself is in its frame."""

    transform: Floats | None  # the best pose at that scale, between the files' coordinates
    doubt: str | None  # why the scale may be wrong


@dataclass(frozen=True)
class CloudFacts:
    name: str
    path: Path | None
    count: int
    frame: Frame
    census: Census  # in horizontal file units
    sensor: Floats | None = None
    georeference: "Georeference | None" = None
    warnings: list[str] = field(default_factory=list)
    start_time: float | None = None  # of its capture, in GPS seconds
    found_scale: FoundScale | None = None
    read_options: ReadOptions = NO_READ_OPTIONS  # with which `path` was read

    def __str__(self) -> str:
        return f"{self.count:,} points"

    def assuming(self, unit: float) -> "CloudFacts":
        return replace(self, frame=self.frame.assuming(unit))

    @property
    def grid_objection(self) -> str | None:
        """The reason why this cloud's map grid is too distorted for a rigid motion, or None if it is not."""
        if not (self.georeference and self.georeference.wkt):
            return None
        from dualreg_cy.io.crs.grid_scale import stretch_objection  # pyproj is slow to import

        objection = stretch_objection(self.georeference, self.frame.centre)
        return objection and f"{self.name}: {objection}"

    @property
    def working_census(self) -> Census:
        return self.census.scaled(self.frame.unit * self.frame.scale)
