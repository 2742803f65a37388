"""The tries that a pair gets, in order: each at its own voxel, with its own effort."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Attempt:
    voxel_share: float  # of the first try's voxel
    use_orientation: bool  # if both scans have one
    keypoints: int
    draws: int
    rivals: int


# They differ in scale and in descriptor, so that their failures are not the same. The coarse one comes early: it is
# cheap, and what two distant stations share is sparse in one of them.
ATTEMPTS = (
    Attempt(1, True, 1000, 800, 32),
    Attempt(2, True, 1000, 800, 32),
    Attempt(1.4, False, 1000, 800, 64),
    Attempt(0.6, True, 2400, 2400, 64),
    Attempt(0.85, True, 3000, 3000, 96),
)
