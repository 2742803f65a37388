"""The voxel sizes at which a pair or a survey is worked."""

from dataclasses import dataclass

import numpy as np

from .census import Census

# Few enough to match in milliseconds, and enough to tell a room's or a street's parts apart.
FIRST_TRY_CELLS = 1600
# In a wide, low space such as a car park, that voxel would blur pillars, beams and walls into floor and ceiling.
MIN_VOXELS_PER_HEADROOM = 7
MAX_REFINING = 2.5  # the most that a low ceiling may divide the voxel by, since the work grows as its square
MAX_SIZE_RATIO = 6  # of the larger cloud's own voxel to the shared one; its memory grows as the square
MAX_COARSENING = 1.3  # of the smaller cloud's own voxel
MIN_SPACINGS_PER_VOXEL = 1.2  # below this, voxels of the sparser cloud hold no shape
SCORING_SHARE = 1 / 2
BASE_SHARE = 1 / 4
FINE_SHARE = 1 / 16  # resolves a trunk in a forest, or a window frame in a street
MAX_DETAIL_SPACING = 0.21  # voxels; sparser points gain nothing from a level finer than the base
# A voxel given by the user is as fine as the peers take theirs; the first try is this much coarser.
FIRST_TRY_PER_GIVEN_VOXEL = 1.5


@dataclass(frozen=True)
class Scales:
    voxel: float  # of the first attempt at matching
    has_detail: bool  # whether the points are dense enough for the fine level

    @property
    def feature_voxel(self) -> float:
        """The voxel in the sense of `--voxel-size`, which is finer than the first attempt's."""
        return self.voxel / FIRST_TRY_PER_GIVEN_VOXEL

    @property
    def scoring(self) -> float:
        """The voxel of the surfaces on which hypotheses are refined and scored."""
        return self.voxel * SCORING_SHARE

    @property
    def base(self) -> float:
        """The voxel of the level from which all coarser ones are made."""
        return self.voxel * BASE_SHARE

    @property
    def fine(self) -> float:
        return self.voxel * FINE_SHARE if self.has_detail else self.base


def _own_voxel(census: Census) -> float:
    """Returns the first attempt's voxel for one cloud by itself."""
    voxel = census.voxel_for(FIRST_TRY_CELLS)
    return max(min(voxel, census.headroom / MIN_VOXELS_PER_HEADROOM), voxel / MAX_REFINING)


def pair_scales(source: Census, target: Census, given_voxel: float | None) -> Scales:
    """Chooses a voxel between the two clouds' own, close to the smaller, unless the user gives one."""
    small, large = sorted(_own_voxel(census) for census in (source, target))
    spacing = max(source.spacing, target.spacing)
    voxel = min(np.sqrt(small * large), MAX_COARSENING * small)
    voxel = max(voxel, large / MAX_SIZE_RATIO, min(large, MIN_SPACINGS_PER_VOXEL * spacing))
    return _scales_at(given_voxel, voxel, spacing)


def _scales_at(given_voxel: float | None, chosen_voxel: float, spacing: float) -> Scales:
    voxel = FIRST_TRY_PER_GIVEN_VOXEL * given_voxel if given_voxel else chosen_voxel
    return Scales(float(voxel), bool(spacing < MAX_DETAIL_SPACING * voxel))


def survey_scales(censuses: list[Census], given_voxel: float | None) -> Scales:
    """Chooses the median of the scans' own voxels, so that one odd scan changes little, unless the user gives one."""
    voxel = float(np.median([_own_voxel(census) for census in censuses]))
    spacing = float(np.median([census.spacing for census in censuses]))
    return _scales_at(given_voxel, voxel, spacing)


@dataclass(frozen=True)
class SharedScales:
    """What all clouds of a pair or a survey share."""

    scales: Scales
    unit: float  # metres per file unit, assumed for a file that declares none
