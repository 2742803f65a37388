"""How far each scan's centre may end from where it arrived."""

from dataclasses import dataclass

import numpy as np

from dualreg_cy.core.geometry import Floats, Ids, evenly, lengths

COMPARED_SCANS = 32  # of each group


@dataclass(frozen=True)
class Leash:
    length: float
    centres: Floats  # of each scan, in its own frame
    arrivals: Floats  # of the centres; in the frame of the held scans, if there are any

    def places_of(self, scans: Ids, poses: Floats) -> Floats:
        return np.einsum("nij,nj->ni", poses[scans, :3, :3], self.centres[scans]) + poses[scans, :3, 3]

    def allows(self, moving: Ids, staying: Ids, poses: Floats, motion: Floats, is_held: bool) -> bool:
        """A group that is not held has no frame yet, but the distances between its scans are known."""
        if is_held:
            return bool(lengths(self.places_of(moving, motion @ poses) - self.arrivals[moving]).max() <= self.length)
        moving, staying = (scans[evenly(len(scans), COMPARED_SCANS)] for scans in (moving, staying))
        now = lengths(self.places_of(moving, motion @ poses)[:, None] - self.places_of(staying, poses))
        return bool(
            np.abs(now - lengths(self.arrivals[moving, None] - self.arrivals[staying])).max() <= 2 * self.length
        )
