"""All targets of one scan: candidates from a sample, each then measured on all of the points near it."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from dualreg_cy.core.geometry import Floats, lengths

from .checkerboards import checkerboard_candidates, measure_checkerboard
from .sampling import curved_and_mottled, points_near, sample_of
from .spheres import measure_sphere, sphere_candidates
from .target import MIN_RADIUS_M, Target, Viewpoint

MAX_KEPT_POINTS = 4_000_000  # 130 MB; a larger scan is read twice


@dataclass(frozen=True)
class ScanTargets:
    targets: list[Target]

    def __str__(self) -> str:
        spheres = sum(target.kind == "sphere" for target in self.targets)
        return f"spheres: {spheres}, checkerboards: {len(self.targets) - spheres}"


def find_targets(read: Callable[[], Iterable[Floats]], scanner: Floats, is_evident: bool) -> ScanTargets:
    """Finds a scan's spheres and checkerboards. `read` gives it in chunks, as rows of x, y, z and intensity."""
    kept: list[Floats] = []
    count = 0

    def keeping() -> Iterator[Floats]:
        nonlocal count
        for chunk in read():
            count += len(chunk)
            kept[:] = [*kept, chunk] if count <= MAX_KEPT_POINTS else []
            yield chunk

    sample = sample_of(keeping())
    curved, mottled, noise = curved_and_mottled(sample, scanner)
    spheres, boards = sphere_candidates(sample[curved], noise), checkerboard_candidates(sample[mottled])
    if not len(spheres) + len(boards):
        return ScanTargets([])
    near, viewpoint = (
        points_near(kept or read(), np.concatenate([spheres, boards])),
        Viewpoint(scanner, is_evident, noise),
    )
    measured = [measure_sphere(points[:, :3], centre, viewpoint) for centre, points in zip(spheres, near, strict=False)]
    measured += [
        measure_checkerboard(points, at, viewpoint) for at, points in zip(boards, near[len(spheres) :], strict=True)
    ]
    found: list[Target] = []
    for target in sorted(filter(None, measured), key=lambda target: np.trace(target.covariance)):
        if all(lengths(target.centre - other.centre) > 2 * MIN_RADIUS_M for other in found):
            found.append(target)
    return ScanTargets(found)
