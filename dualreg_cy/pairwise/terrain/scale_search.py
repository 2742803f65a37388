"""The search in plan view over scales, for a source of unknown size."""

from itertools import product

import numpy as np

from dualreg_cy.core.geometry import Floats
from dualreg_cy.features.scan import ThinnedScan
from dualreg_cy.pairwise.limit import MoveLimit

from .contest import JUDGING_CELLS, ROUGH_CELLS, support_of
from .ground import FINE_CELLS, Ground, Reliefs
from .upright import PlanView, frame_pairs

SEARCH_CELLS = 40
SCALE_STEP = 1.09  # half a step moves the rim by a cell
WIDTH_RATIOS = (1 / 10, 4)  # of the source's width to the target's, within which a scale is sought
SURE_STRENGTH, SURE_SUPPORT = 9.0, 12.0  # end the search
JUDGED_PEAKS = 10
MIN_PEAK_SHARE = 0.7
MAX_FINE_FITS = 2


def scaled_grounds(
    source: ThinnedScan, target: ThinnedScan, hints: Floats, level: bool, limit: MoveLimit | None, threads: int
) -> list[tuple[Ground, float]]:
    """Poses with a scale, and their supports, the best first. The scales of `hints` are tried first."""
    reliefs, found = Reliefs(source, target, level, threads), list[Ground]()

    def is_sure(pose: Floats) -> bool:
        ground = reliefs.fitted(pose, ROUGH_CELLS, with_scale=True)
        ground = reliefs.fitted(ground.pose if ground else pose, JUDGING_CELLS[0], with_scale=True)
        if not ground or (limit and not limit.allows(ground.pose)):
            return False
        found.append(ground)
        return support_of(ground.overlay) >= SURE_SUPPORT

    frames, peaks = frame_pairs(source, target, level), []
    scales = [*np.cbrt(np.linalg.det(hints)), *_sweep(*PlanView(source, target, frames[0]).areas)]
    for (ours, theirs), scale in product(frames, scales):
        view = PlanView(source, target, (np.diag([scale, scale, scale, 1]) @ ours, theirs))
        peaks += (own := view.peaks(view.cell_for(SEARCH_CELLS), 2, threads, limit=limit))
        if own and own[0].strength >= SURE_STRENGTH and is_sure(reliefs.at_height(own[0].pose)):
            break
    peaks.sort(key=lambda peak: -peak.strength)
    for number, peak in enumerate(peaks[:JUDGED_PEAKS]):
        if number < 2 or peak.strength > MIN_PEAK_SHARE * peaks[0].strength:
            is_sure(reliefs.at_height(peak.pose))
    ranked = sorted(((ground, support_of(ground.overlay)) for ground in found), key=lambda entry: -entry[1])
    for _ in range(MAX_FINE_FITS if ranked else 0):
        ranked[0] = reliefs.fitted(ranked[0][0].pose, FINE_CELLS, with_scale=True) or ranked[0][0], ranked[0][1]
    return ranked


def _sweep(source_area: float, target_area: float) -> list[float]:
    """Those that make the two about as wide come first."""
    steps = np.arange(np.log(WIDTH_RATIOS[0]), np.log(WIDTH_RATIOS[1]), np.log(SCALE_STEP))
    return (np.sqrt(target_area / source_area) * np.exp(steps[np.argsort(np.abs(steps))])).tolist()
