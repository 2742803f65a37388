"""Brings linked scans onto the control, and further groups of scans onto those by the points that they share."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dualreg_cy.core.errors import InputError
from dualreg_cy.core.geometry import Floats, Ids
from dualreg_cy.core.text import listed

from .lists import PointList
from .marks import Mark, Point, off_line, places_of, points_of
from .readings import POINT_SIGMA_M, GroupPoints, Reading, match_list, refusal

MIN_WIDTH_SHARE = 0.05  # of their length: points that are narrower lie along a line, and barely hold a roll about it
MAX_REJECTED_SHARE = 1 / 3  # more are not slips: the list or the layout is wrong


@dataclass(frozen=True)
class Control:
    points: PointList
    check: frozenset[str]
    metres_per_unit: tuple[float, float] | None  # as the list or the stated CRS declares
    has_crs: bool = False
    scans_declare_unit: bool = False


@dataclass(frozen=True)
class Framing:
    """Rough poses in the survey's final frame, and which of the scans' points is which listed point."""

    poses: Floats
    placed: Ids
    points: list[Point]
    reading: Reading | None = None
    pairs: dict[int, int] = field(default_factory=dict)  # listed point → one of `points`
    misses: dict[int, int] = field(default_factory=dict)  # the same, for those that are grossly off


@dataclass(frozen=True)
class Framer:
    """Finds the frame of a survey, whose linked scans form `groups`, from the marks that its scans show."""

    marks: Sequence[Mark]
    groups: Ids
    noise: float
    level: bool

    @property
    def min_control(self) -> int:
        return 2 if self.level else 3

    def without_control(self, poses: Floats, anchor: int) -> Framing:
        """Keeps the frame of the anchor scan's group, and adds the groups that shared marks tie to it."""
        return self._with_other_groups(Framing(poses, np.flatnonzero(self.groups == self.groups[anchor]), []))

    def on_control(self, poses: Floats, control: Control, held: int | None) -> Framing:
        """Puts the held scan's group onto the control, or else the largest that fits it, and then adds the others."""
        labels = np.argsort(-np.bincount(self.groups), kind="stable")[: len(np.unique(self.groups))]
        errors = []
        for label in labels if held is None else [self.groups[held]]:
            try:
                framing = self._group_on(control, poses, np.flatnonzero(self.groups == label))
                break
            except InputError as error:
                errors.append(error)
        else:
            if (most := np.bincount(self.groups).max()) < len(self.groups) and held is None:
                raise InputError(
                    f"{errors[0]}. Only scans that tie to each other count together, and no more than {most} of the "
                    f"{len(self.groups)} do; align without control to see why"
                )
            raise errors[0]
        framing = self._with_other_groups(framing, control.check)
        assert framing.reading
        seen, places = self._seen(framing.poses, framing.placed), framing.reading.places
        matcher = seen.matcher(control.points.names, places, framing.reading.sigmas(seen.stations), self._names)
        pairs = matcher.pairs_at(np.eye(4), places[list(framing.pairs)].mean(axis=0))
        self._require_enough(control, pairs)
        return replace(framing, pairs=pairs, misses=matcher.near_misses(pairs))

    @property
    def _names(self) -> set[str]:
        return {mark.name for mark in self.marks if mark.name is not None}

    def _seen(self, poses: Floats, scans: Ids) -> GroupPoints:
        points = points_of(self.marks, poses, scans)
        return GroupPoints(points, places_of(points, poses), self.noise, self.level)

    def _group_on(self, control: Control, poses: Floats, scans: Ids) -> Framing:
        seen, poses = self._seen(poses, scans), poses.copy()
        reading, matching = match_list(
            control.points, control.metres_per_unit, seen, self._names, control.scans_declare_unit
        )
        poses[scans] = matching.motion @ poses[scans]
        return Framing(poses, scans, [], reading, matching.pairs)

    def _require_enough(self, control: Control, pairs: dict[int, int]) -> None:
        names = [control.points.names[number] for number in pairs]
        if (
            len({pairs[number] for number, name in zip(pairs, names, strict=True) if name not in control.check})
            < self.min_control
        ):
            raise refusal(
                control.points,
                f"the scans show {listed(names)}, but a frame needs three that are not check points, or two with "
                "--level. Name fewer with --check",
            )

    def _with_other_groups(self, framing: Framing, check: frozenset[str] = frozenset()) -> Framing:
        """Places one further group after another, by the marks that it shares with those placed or with the list."""
        poses, placed = framing.poses.copy(), framing.placed
        marked = {int(self.groups[mark.scan]) for mark in self.marks}
        while True:
            known = self._seen(poses, placed)
            for label in sorted(marked - set(self.groups[placed].tolist())):
                scans = np.flatnonzero(self.groups == label)
                if (motion := self._motion_onto(known, framing.reading, check, self._seen(poses, scans))) is not None:
                    poses[scans], placed = motion @ poses[scans], np.union1d(placed, scans)
                    break
            else:
                return replace(framing, poses=poses, placed=placed, points=known.points)

    def _motion_onto(
        self, known: GroupPoints, reading: Reading | None, check: frozenset[str], seen: GroupPoints
    ) -> Floats | None:
        """Returns the motion of a group's points onto the known ones, if only one fits and it holds every direction."""
        names, places = [point.name for point in known.points], known.places
        sigmas = np.full(places.shape, POINT_SIGMA_M)
        if reading:
            unseen = [number for number, name in enumerate(reading.source.names) if name not in check.union(names)]
            names += [reading.source.names[number] for number in unseen]
            places = np.vstack([places, reading.places[unseen]])
            sigmas = np.vstack([sigmas, reading.sigmas(seen.stations)[unseen]])
        if min(len(names), len(seen.points)) < self.min_control:
            return None
        found = [
            one
            for one in seen.matcher(names, places, sigmas, self._names).matchings()
            if one.is_upright or one.named >= 3
        ]
        if not found or any(one.competes_with(found[0]) for one in found[1:]):
            return None
        width, length = off_line(places[list(found[0].pairs)])
        return found[0].motion if self.level or width > MIN_WIDTH_SHARE * length else None
