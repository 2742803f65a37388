"""Which scans seem alike, from their signatures alone."""

import numpy as np

from dualreg_cy.core.geometry import singles
from dualreg_cy.survey.linking.signature import Signature, likeness


def test_in_a_large_survey_neighbours_rank_above_distant_scans_of_the_same_kind():
    rng, count = np.random.default_rng(0), 200
    overlaps, kinds = rng.normal(size=(count, 8000)), rng.normal(size=(4, 8000))
    layouts = overlaps + np.roll(overlaps, 1, axis=0) + 1.7 * kinds[np.arange(count) % 4]
    alike = likeness([Signature(singles(layout), np.zeros((1, 3))) for layout in layouts], 2)
    steps = (np.argsort(-alike, axis=1)[:, :2] - np.arange(count)[:, None]) % count
    assert (np.sort(steps, axis=1) == [1, count - 1]).all()
