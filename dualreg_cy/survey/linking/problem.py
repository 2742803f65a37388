"""What is known of a survey before any pair is tried. Scans are known by their numbers."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from dualreg_cy.core.geometry import Floats
from dualreg_cy.features.view import View
from dualreg_cy.pairwise.limit import MoveLimit

from .links import Pair, PairJob, Try
from .signature import Signature


@dataclass(frozen=True)
class Problem:
    signatures: list[Signature]
    views: list[View]
    arrivals: Floats  # each scan's pose as its file has it
    voxel: float
    level: bool
    sequences: Sequence[Sequence[int]] = ()  # runs of scans in the order of capture
    rough_poses: dict[int, Floats] = field(default_factory=dict)  # that the user gives, in any one frame
    together: Sequence[Collection[int]] = ()  # sets of scans that the user says belong together
    forbidden: Collection[Pair] = ()  # the pairs that the user rules out
    wanted: Collection[Pair] = ()  # the pairs that the user says overlap
    limit: MoveLimit | None = None
    held: dict[int, Floats] = field(default_factory=dict)
    earlier: Collection[Try] = ()  # what a previous run tried
    predictions: Collection[PairJob] = ()  # those of its tries that began from its own poses
    settled: Collection[int] = ()  # the scans whose pairs it chose, and which are not chosen anew
    held_by_order: Collection[int] = ()  # the held scans that only the order of capture placed, in that run
    held_by_link: Collection[int] = ()  # and those that only a wanted link placed
