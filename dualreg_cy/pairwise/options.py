"""What a search for a pair's pose may be told, and the attempts that it makes."""

from collections.abc import Sequence
from dataclasses import dataclass

from .limit import MoveLimit


@dataclass(frozen=True)
class Attempt:
    """One round of feature matching, with its voxel size and its effort."""

    voxel_share: float  # of the first attempt's voxel
    use_orientation: bool  # the descriptors use the normals' signs, if both scanners' positions are evident
    keypoints: int  # matched from each scan
    draws: int  # of one-point RANSAC
    hypotheses: int  # the most that are kept from those draws


# They differ in scale and in descriptor, so that their failures are not the same. The coarse one comes early: it is
# cheap, and what two distant stations share is sparse in one of them.
ATTEMPTS = (
    Attempt(1, True, 1000, 800, 32),
    Attempt(2, True, 1000, 800, 32),
    Attempt(1.4, False, 1000, 800, 64),
    Attempt(0.6, True, 2400, 2400, 64),
    Attempt(0.85, True, 3000, 3000, 96),
)


@dataclass(frozen=True)
class SearchOptions:
    level: bool  # both scans are levelled, so only heading and position are free
    seed: int
    threads: int
    limit: MoveLimit | None = None  # poses beyond it are not considered
    attempts: Sequence[Attempt] = ATTEMPTS
    max_drift: float | None = None  # the first prior is known to be this close, so matches farther from it are dropped
