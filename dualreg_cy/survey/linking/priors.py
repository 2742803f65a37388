"""What is known of the scans' places apart from their surfaces. Each prior is bounded, so the data can overrule it."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.spatial import KDTree

from dualreg_cy.core.geometry import Floats, Ids, angle_deg, lengths, move
from dualreg_cy.features.view import View
from dualreg_cy.pairwise.limit import MoveLimit

from .links import Link, Pair, ordered
from .problem import Problem


@dataclass(frozen=True)
class Move:
    """Some scans at a proposed place among others."""

    moving: Ids
    staying: Ids
    is_held: bool  # the staying scans are in the survey's own frame
    motion: Floats  # from the moving scans' frame to the others'
    poses: Floats  # of all scans, after the move
    stations: Floats  # the same
    ways: Floats  # each scan's distance by links from where the two sets are tied, over which poses drift
    links: Sequence[Link]  # the best that backs the place from each pair, the best of those first


class Prior:
    def pairs(self) -> set[Pair]:
        """Returns the pairs that probably overlap, which are tried first."""
        return set()

    def learn(self, fitting: Sequence[Link], surest: Sequence[Link]) -> None:
        """Takes its measure from all links that fit well, or from the surest link of each scan."""

    def log_odds(self, move: Move) -> float:
        """Returns how much likelier the scans are at this place than at a look-alike elsewhere."""
        raise NotImplementedError


class PosePrior(Prior):
    """Rough poses, from a scanner's tracking, a map or the user.

    Only the step between two near scans counts, since tracking drifts. A step that disagrees costs nothing, since
    tracking also slips and starts afresh.
    """

    NEIGHBOURS = 3
    MAX_LOG_ODDS = 4.0  # about one step in fifty slips, and in a regular site it then lands on a look-alike
    SHIFT_VOXELS, TURN_DEG = 2.0, 12.0  # a step is this rough, unless the links show that it is rougher

    def __init__(self, poses: dict[int, Floats], views: Sequence[View], voxel: float) -> None:
        self._poses, self._views, self._least_shift = poses, views, self.SHIFT_VOXELS * voxel
        self._shift, self._trust = self._least_shift, 0.0

    def step(self, source: int, target: int) -> Floats | None:
        """Returns the rough pose of one scan on another, if both have one."""
        known = {source, target} <= self._poses.keys()
        return np.linalg.solve(self._poses[target], self._poses[source]) if known else None

    def pairs(self, neighbours: int = NEIGHBOURS) -> set[Pair]:
        """Returns each scan with its nearest ones. Height counts double, since a floor parts the scans above it."""
        if len(scans := list(self._poses)) < 2:
            return set()
        stations = np.array([move(self._views[scan].position, self._poses[scan]) for scan in scans]) * [1, 1, 2]
        nearest = KDTree(stations).query(stations, min(len(scans), neighbours + 1))[1]
        return {
            ordered(scan, scans[n]) for scan, row in zip(scans, nearest, strict=True) for n in row if scans[n] != scan
        }

    def _errors(self, links: Sequence[Link]) -> list[tuple[Link, float, float]]:
        """Returns each link between posed scans, with how far and by how many degrees it differs from their step."""
        found = []
        for link in links:
            if (step := self.step(link.source, link.target)) is not None:
                shift = float(lengths(move(self._views[link.source].position, link.fit.pose - step)))
                found.append((link, shift, angle_deg(np.linalg.solve(step, link.fit.pose))))
        return found

    def learn(self, fitting: Sequence[Link], surest: Sequence[Link]) -> None:
        errors = self._errors([link for link in fitting if link.effort == "rough"])
        near = [(link, shift) for link, shift, turn in errors if shift < 3 * self._least_shift and turn < self.TURN_DEG]
        self._trust = len({end for link, _ in near for end in link.pair}) / max(1, len(self._poses))
        self._shift = max(self._least_shift, 3 * float(np.median([shift for _, shift in near] or [0])))

    def log_odds(self, move: Move) -> float:
        misfits = [
            (shift / self._shift) ** 2 + (turn / self.TURN_DEG) ** 2 for _, shift, turn in self._errors(move.links)
        ]
        return self.MAX_LOG_ODDS * self._trust / (1 + min(misfits, default=np.inf) ** 2)


def poses_in_files(problem: Problem) -> dict[int, Floats]:
    """Returns the poses of the scans that their files have given a place. Raw scans all stand at one origin."""
    stations = np.array([move(view.position, pose) for view, pose in zip(problem.views, problem.arrivals, strict=True)])
    sizes = np.array([np.median(lengths(signature.outline)) for signature in problem.signatures])
    is_on_map = lengths(problem.arrivals[:, :3, 3]) > 2 * sizes
    stands_apart = KDTree(stations).query_ball_point(stations, problem.voxel, return_length=True) <= len(stations) / 2
    is_evident = np.array([view.is_evident for view in problem.views])
    posed = np.flatnonzero(np.where(is_evident, stands_apart, is_on_map))
    return dict(zip(posed.tolist(), problem.arrivals[posed], strict=True))


class OrderPrior(Prior):
    """Scans that were taken one after another are usually a step apart, though an operator sometimes jumps."""

    NEAR_ODDS, JUMP_SHARE = 25.0, 0.15
    MIN_STEPS = 3  # fewer say nothing of how this operator moves

    def __init__(self, sequences: Sequence[Sequence[int]], views: Sequence[View]) -> None:
        self._sequences, self._views, self._step = sequences, views, 0.0
        self._steps = np.array([step for scans in sequences for step in pairwise(scans)], int).reshape(-1, 2)

    def pairs(self, apart: int = 1) -> set[Pair]:
        return {ordered(*pair) for scans in self._sequences for pair in zip(scans, scans[apart:], strict=False)}

    def learn(self, fitting: Sequence[Link], surest: Sequence[Link]) -> None:
        following = self.pairs()
        best = {link.pair: link for link in reversed(fitting) if link.pair in following}
        steps = [link.station_distance(self._views) for link in best.values()]
        self._step = float(np.quantile(steps, 0.75)) if len(steps) >= self.MIN_STEPS else 0.0

    def log_odds(self, move: Move) -> float:
        sides = np.zeros(len(move.poses), int)
        sides[move.moving], sides[move.staying] = 1, -1
        crossing = self._steps[sides[self._steps].prod(axis=1) < 0]
        if not (self._step and len(crossing)):
            return 0.0
        steps = lengths(move.stations[crossing[:, 0]] - move.stations[crossing[:, 1]]) / self._step
        return float(np.log(self.NEAR_ODDS * (1 + np.maximum(steps, 1) ** 2) ** -1.5 + self.JUMP_SHARE).sum())


class LevelPrior(Prior):
    """A true link tilts about as little as the surest ones do, which from a tripod is hardly at all."""

    MIN_TILT_DEG, TILT_SPREADS, TILTED_LOG_ODDS = 2.0, 5.0, -4.0
    MIN_LINKS = 3

    def __init__(self) -> None:
        self._too_much_deg = np.inf

    def learn(self, fitting: Sequence[Link], surest: Sequence[Link]) -> None:
        usual = np.quantile([link.tilt_deg for link in surest], 0.75) if len(surest) >= self.MIN_LINKS else np.inf
        self._too_much_deg = self.MIN_TILT_DEG + self.TILT_SPREADS * float(usual)

    def log_odds(self, move: Move) -> float:
        excess = (move.links[0].tilt_deg / self._too_much_deg) ** 4
        return self.TILTED_LOG_ODDS * excess / (1 + excess)


class SetUpPrior(Prior):
    """Two scans are seldom taken from nearly one spot, but they often fit so.

    From a tripod they are then of like rooms. From a spinning lidar, the rings that it draws fit each other.
    """

    UNMOVED, BESIDE = 0.01, 0.4  # of the range to the nearest surroundings, which is about a tripod's height
    BESIDE_LOG_ODDS = -3.0

    def __init__(self, views: Sequence[View]) -> None:
        self._heights = np.array([view.near_range if view.sweeps_all_round else 0.0 for view in views])
        self.on_tripod = np.array([view.is_panoramic for view in views])

    def are_beside(self, first: Ids | int, second: Ids | int, distances: Floats | float) -> Floats:
        heights = np.minimum(self._heights[first], self._heights[second])
        is_repeated = self.on_tripod[first] & (distances < self.UNMOVED * heights)
        return ~is_repeated & (distances < self.BESIDE * heights)

    def log_odds(self, move: Move) -> float:
        distances, nearest = KDTree(move.stations[move.staying]).query(move.stations[move.moving])
        return self.BESIDE_LOG_ODDS * float(self.are_beside(move.moving, move.staying[nearest], distances).any())


class GroupPrior(Prior):
    """The user's word that some scans belong together, as those of one storey do."""

    LOG_ODDS = 3.0

    def __init__(self, together: Sequence[Collection[int]], count: int) -> None:
        self.members = np.array([np.isin(np.arange(count), list(scans)) for scans in together], bool).reshape(-1, count)

    def log_odds(self, move: Move) -> float:
        """Favours a place that ties scans of one set. One that ties other sets instead is as much less likely."""
        ends = self.members[:, [link.pair for link in move.links]]
        if ends.all(axis=2).any():
            return self.LOG_ODDS
        is_split = self.members[:, move.moving].any(axis=1) & self.members[:, move.staying].any(axis=1)
        return -self.LOG_ODDS * float(is_split.any() and ends.any(axis=0).all())


class LimitPrior(Prior):
    """The user's bound on a scan's move. A place beyond it is never taken, but may show that none within is right."""

    MAX_LOG_ODDS = 6.0

    def __init__(self, limit: MoveLimit, size: float) -> None:
        """`size` is that of a scan. The tighter the bound is against it, the fewer look-alikes lie within."""
        self._limit, self._within = limit, float(np.clip(3 * np.log(size / limit.farthest), 0, self.MAX_LOG_ODDS))

    def allows(self, move: Move) -> bool:
        return self._limit.allows_group(move.moving, move.staying, move.poses, np.eye(4), move.is_held)

    def log_odds(self, move: Move) -> float:
        return self._within if self.allows(move) else self._within - self.MAX_LOG_ODDS


@dataclass(frozen=True)
class Priors:
    poses: PosePrior
    order: OrderPrior
    set_up: SetUpPrior
    group: GroupPrior
    limit: LimitPrior | None
    all: list[Prior]

    def log_odds(self, move: Move) -> float:
        return sum(prior.log_odds(move) for prior in self.all)

    @classmethod
    def of(cls, problem: Problem) -> "Priors":
        views, size = problem.views, float(np.median([lengths(one.outline).mean() for one in problem.signatures]))
        poses = PosePrior(problem.rough_poses or poses_in_files(problem), views, problem.voxel)
        order, set_up = OrderPrior(problem.sequences, views), SetUpPrior(views)
        group = GroupPrior(problem.together, len(views))
        limit = LimitPrior(problem.limit, 2 * size) if problem.limit else None
        every: list[Prior] = [poses, order, LevelPrior(), set_up, group]
        return cls(poses, order, set_up, group, limit, [*every, limit] if limit else every)
