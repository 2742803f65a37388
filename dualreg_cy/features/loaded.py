"""A cloud as the load stage leaves it: a bounded number of points, and the facts of its file."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from dualreg_cy.core.geometry import Floats

from .census import take_census
from .cloud_facts import CloudFacts
from .downsample import bulk_of
from .streaming import thin_stream

MAX_LOADED_POINTS = 2_000_000  # 48 MB; a larger file is thinned as it is read
MIN_POINTS = 20  # fewer cannot describe a surface


@dataclass(frozen=True)
class Loaded:
    facts: CloudFacts
    points: Floats  # the file's coordinates, with heights in the horizontal unit
    weights: Floats | None = None  # how many of the file's points each stands for, if they were thinned
    firm_points: Floats | None = None  # a sample of the points classed as ground or structures, if not all are

    def __str__(self) -> str:
        return str(self.facts)


def part_of(loaded: Loaded, box: Floats) -> Loaded | None:
    """Crops a cloud to a box in its file's coordinates, or returns None if too little is left.

    A file that was thinned is read again, so that the part has all its points. The working frame stays the same.
    """
    facts, heights = loaded.facts, [1, 1, loaded.facts.frame.height_ratio]
    chunks: Iterable[Floats] = [loaded.points]
    if facts.path and loaded.weights is not None:
        from dualreg_cy.io.reading import open_cloud, valid_chunks

        chunks = (
            chunk.points * heights for chunk in valid_chunks(open_cloud(facts.path, facts.read_options), None, False)
        )
    low, high = box * heights

    def inside(points: Floats) -> Floats:
        points = points.compress((points[:, 0] > low[0]) & (points[:, 0] < high[0]), axis=0)
        return points.compress(((points > low) & (points < high)).all(axis=1), axis=0)

    points, weights, _ = thin_stream(map(inside, chunks), MAX_LOADED_POINTS)
    centre, half_width = bulk_of(points)
    if len(points) < MIN_POINTS or not half_width:
        return None
    census = replace(take_census(points, centre, half_width), is_overhead=facts.census.is_overhead)
    firm = None if loaded.firm_points is None else inside(loaded.firm_points)
    return Loaded(replace(facts, census=census), points, weights, firm)
