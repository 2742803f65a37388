"""The user's bound on how far a scan may end from where it is expected (`--max-move`), for pairs and surveys."""

from dataclasses import dataclass

import numpy as np

from dualreg_cy.core.geometry import Flags, Floats, Ids, evenly, lengths

COMPARED_SCANS = 32  # of each group, which bounds the number of distances between two groups


@dataclass(frozen=True)
class MoveLimit:
    """A pose must put a scan's `centre` within `farthest` of its `place`. For N scans, both arrays are (N, 3)."""

    centre: Floats  # in the scan's own frame
    place: Floats  # in the frame that poses lead to
    farthest: float

    def __getitem__(self, scans: Ids) -> "MoveLimit":
        return MoveLimit(self.centre[scans], self.place[scans], self.farthest)

    def centre_at(self, poses: Floats) -> Floats:
        """Returns the moved centres: of one scan under any number of poses, or of N scans under a pose each."""
        return (poses[..., :3, :3] @ self.centre[..., None])[..., 0] + poses[..., :3, 3]

    def move_of(self, poses: Floats) -> Floats:
        """Returns how far each pose puts its scan's centre from the expected place."""
        return lengths(self.centre_at(poses) - self.place)

    def allows(self, poses: Floats, slack: float = 0.0) -> Flags:
        return np.asarray(self.move_of(poses) <= self.farthest + slack)

    def allows_matches(self, sources: Floats, targets: Floats, slack: float) -> Flags:
        """Flags the matches that an allowed pose could fit: a turn keeps a point's distance from the centre."""
        return np.abs(lengths(sources - self.centre) - lengths(targets - self.place)) <= self.farthest + slack

    def allows_group(self, moving: Ids, staying: Ids, poses: Floats, motion: Floats, is_held: bool) -> bool:
        """Tells whether `motion` may bring a survey's `moving` scans onto the `staying` ones.

        Unless those are held, they have no frame yet, so only the distances between the two groups are tested.
        """
        if is_held:
            return bool(self[moving].allows(motion @ poses[moving]).all())
        moving, staying = (scans[evenly(len(scans), COMPARED_SCANS)] for scans in (moving, staying))
        ours, theirs = self[moving].centre_at(motion @ poses[moving]), self[staying].centre_at(poses[staying])
        expected = lengths(self.place[moving, None] - self.place[staying])
        return bool(np.abs(lengths(ours[:, None] - theirs) - expected).max() <= 2 * self.farthest)
