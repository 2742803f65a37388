"""What is observed, how surely, and its equations. Lengths are in the working unit, which is the metre if any is known.

The unknowns are six for each scan, three for each point, and five that all observations share. Four of those are
faults of the scanner. They repeat in every scan, so they add up along a chain instead of averaging out.
"""

from dataclasses import dataclass

import numpy as np

from dualreg_cy.core.geometry import Floats, Ids, lengths, unit_vectors
from dualreg_cy.core.motions import motions_of

from .equations import link_jacobians, pose_columns

# A fault that is the same in every direction hinges two scans about their midpoint and moves them apart. It also
# moves a target along its ray and up. The last unknown is the scale of the list's plan coordinates, less 1.
BEND, STRETCH, RANGE_OFFSET, INDEX_ERROR, GRID_SCALE = range(SHARED := 5)
ANGLE_SIGMA = np.radians(15 / 3600)  # makers of tripod scanners state 8 to 20 seconds
GRID_SCALE_SIGMA = 2e-3  # twice what UTM reaches, so that it is the data that decide
OWN_SHARE = 0.2  # of those faults: what differs from link to link, and from target to target
UP = np.array([0.0, 0.0, 1.0])


@dataclass(frozen=True)
class Unknowns:
    poses: Floats
    points: Floats
    shared: Floats

    def point_columns(self, points: Ids) -> Ids:
        return 6 * len(self.poses) + 3 * points[:, None] + np.arange(3)

    def shared_columns(self, count: int, *which: int) -> Ids:
        return np.tile(6 * len(self.poses) + 3 * len(self.points) + np.array(which), (count, 1))


@dataclass(frozen=True)
class Rows:
    """Observations of one kind, each divided by its sigmas."""

    columns: Ids
    jacobians: Floats
    residuals: Floats

    @classmethod
    def whitened(cls, columns: list[Ids], jacobians: list[Floats], residuals: Floats, covariances: Floats) -> "Rows":
        scales = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
        roots = np.linalg.inv(np.linalg.cholesky(covariances / scales[:, None] / scales[..., None])) / scales[:, None]
        return cls(
            np.hstack(columns), roots @ np.concatenate(jacobians, axis=2), (roots @ residuals[..., None])[..., 0]
        )


@dataclass(frozen=True)
class CloudLinks:
    """Links between scans, each observed as the normal equations at a pose of its source on its target."""

    ends: Ids
    poses: Floats
    information: Floats
    gradients: Floats
    radii: Floats  # of the overlaps

    def rows(self, at: Unknowns, stations: Floats, noise: float) -> Rows:
        """Linearises each link's misfit in its two scans' poses, and in the bend and stretch that all links share."""
        source, target = self.ends.T
        relative = np.linalg.solve(at.poses[target], at.poses[source])
        far = (self.poses[:, :3, :3] @ stations[source, :, None])[..., 0] + self.poses[:, :3, 3]
        baselines = far - stations[target]
        # Scans from one place have the same faults at the same places, and those cancel.
        hinges = np.cross(UP, baselines) / np.hypot(lengths(baselines), self.radii)[:, None]
        faults = np.zeros((len(self.ends), 6, 2))
        faults[:, :, 0] = np.hstack([hinges, np.cross(far - baselines / 2, hinges)])
        faults[:, 3:, 1] = baselines / np.hypot(lengths(baselines), self.radii / 4)[:, None]
        levers = np.repeat(np.column_stack([self.radii, np.ones(len(far))]), 3, axis=1) + 1e-12
        # Where a link holds nothing, it is still known to within its overlap's size.
        covariances = np.linalg.inv(self.information + np.eye(6) * (levers / levers[:, :1])[:, None] ** 2)
        residuals = motions_of(relative @ np.linalg.inv(self.poses)) + (covariances @ self.gradients[..., None])[..., 0]
        return Rows.whitened(
            [pose_columns(self.ends).reshape(-1, 12), at.shared_columns(len(far), BEND, STRETCH)],
            [link_jacobians(relative), faults],
            residuals + faults @ at.shared[[BEND, STRETCH]],
            covariances + np.diag(OWN_SHARE * np.repeat([ANGLE_SIGMA, noise], 3)) ** 2,
        )


@dataclass(frozen=True)
class Sightings:
    """Targets, picks or stations, each observed as a point in one scan's own frame."""

    scans: Ids
    points: Ids
    places: Floats  # in each one's scan
    covariances: Floats

    def rows(self, at: Unknowns, stations: Floats, noise: float) -> Rows:
        """Linearises each sighting in its scan's pose, its point, and the scanner's range offset and index error."""
        back, rays = at.poses[self.scans, :3, :3].transpose(0, 2, 1), self.places - stations[self.scans]
        seen = (back @ (at.points[self.points] - at.poses[self.scans, :3, 3])[..., None])[..., 0]
        turning = np.cross(seen[:, :, None], np.eye(3), axis=1)
        faults = np.stack([unit_vectors(rays), np.cross(unit_vectors(np.cross(rays, UP)), rays)], axis=2)
        own = OWN_SHARE**2 * (noise**2 + (ANGLE_SIGMA * lengths(rays)) ** 2)
        shared = at.shared_columns(len(rays), RANGE_OFFSET, INDEX_ERROR)
        return Rows.whitened(
            [pose_columns(self.scans), at.point_columns(self.points), shared],
            [turning, np.broadcast_to(-np.eye(3), back.shape), back, faults],
            seen - self.places + faults @ at.shared[[RANGE_OFFSET, INDEX_ERROR]],
            self.covariances + own[:, None, None] * np.eye(3),
        )


@dataclass(frozen=True)
class ControlPoints:
    """Points whose coordinates the control list gives, observed through the grid's scale in plan."""

    points: Ids
    places: Floats
    sigmas: Floats  # east, north and up

    def rows(self, at: Unknowns, stations: Floats, noise: float) -> Rows:
        plan, scales = at.points[self.points] * (1 - UP), 1 + at.shared[GRID_SCALE] * (1 - UP)
        return Rows.whitened(
            [at.point_columns(self.points), at.shared_columns(len(plan), GRID_SCALE)],
            [np.tile(np.diag(scales), (len(plan), 1, 1)), plan[..., None]],
            at.points[self.points] * scales - self.places,
            self.sigmas[:, None] ** 2 * np.eye(3),
        )


@dataclass(frozen=True)
class Levelling:
    """Scans whose z axis is observed to be vertical."""

    scans: Ids
    sigma: float  # in radians

    def rows(self, at: Unknowns, stations: Floats, noise: float) -> Rows:
        ups = at.poses[self.scans, 2, :3]  # the frame's vertical, in each scan
        turning = np.cross(ups[:, :, None], np.eye(3), axis=1)[:, :2]
        return Rows(pose_columns(self.scans)[:, :3], turning / self.sigma, ups[:, :2] / self.sigma)


@dataclass(frozen=True)
class SharedFaults:
    """The prior on the five shared unknowns: each is expected to be 0, within its sigma."""

    def rows(self, at: Unknowns, stations: Floats, noise: float) -> Rows:
        sigmas = np.array([2 * ANGLE_SIGMA, noise, noise, ANGLE_SIGMA, GRID_SCALE_SIGMA])  # both scans add to a bend
        return Rows(at.shared_columns(1, *range(SHARED)).T, 1 / sigmas[:, None, None], (at.shared / sigmas)[:, None])


Observed = CloudLinks | Sightings | ControlPoints | Levelling | SharedFaults
