"""The one adjustment of a whole survey, and the uncertainty of what is delivered.

The best estimate leaves every scan and the grid's scale free. What is delivered may differ from it, because scans are
held or the scale is not applied. A sigma counts that difference as error.
"""

from dataclasses import dataclass, replace

import numpy as np

from dualreg_cy.core.frame import Frame
from dualreg_cy.core.geometry import Floats, lengths, move, nearest_rigid
from dualreg_cy.core.motions import motions_of
from dualreg_cy.survey.control.framing import Framing

from .least_squares import fit
from .model import SurveyModel
from .observations import GRID_SCALE, UP, ControlPoints, Unknowns
from .weights import BLUNDER_SIGMAS, Weighing

MIN_POINTS_FOR_SCALE = 4  # with three, one slip in plan looks like a scale


@dataclass(frozen=True)
class Adjusted:
    framing: Framing
    subjects: SurveyModel
    weighing: Weighing

    @classmethod
    def of(cls, framing: Framing, subjects: SurveyModel, min_control: int) -> "Adjusted":
        weighing = Weighing.of(subjects.model, subjects.start)
        if len(subjects.start.points):
            weighing.remove_blunders(min_control)
        weighing.settle()
        return cls(framing, subjects, weighing)

    @property
    def rejected(self) -> list[int]:
        """The control points that were removed as blunders, by their places in the list."""
        return [self.subjects.control[number] for kind, number in self.weighing.blunders if kind == "control"]

    @property
    def scale(self) -> float:
        return 1 + float(self.weighing.fitted.at.shared[GRID_SCALE])

    @property
    def scale_is_clear(self) -> bool:
        enough = len(self.subjects.control) - len(self.rejected) >= MIN_POINTS_FOR_SCALE
        return enough and abs(self.scale - 1) > BLUNDER_SIGMAS * self.weighing.fitted.scale_sigma

    def grid_frame(self) -> Frame:
        """Returns the list's frame. Where its scale is clear, a metre of the scans is that many metres of its plan."""
        assert self.framing.reading
        frame, scale = self.framing.reading.frame, self.scale if self.scale_is_clear else 1.0
        return replace(frame, unit=frame.unit / scale, height_ratio=frame.height_ratio * scale)

    def listed_in(self, frame: Frame | None) -> Floats:
        """Returns the transform that takes the list's places, as the model has them, into a working frame."""
        reading = self.framing.reading
        return frame.working_from_file @ reading.frame.file_from_working if frame and reading else np.eye(4)

    def _estimate_in(self, frame: Frame | None) -> Floats:
        return self.listed_in(frame) @ np.diag([*(1 + (self.scale - 1) * (1 - UP)), 1])

    def poses_in(self, frame: Frame | None, held: dict[int, Floats]) -> Floats:
        """Returns the poses that fit best with these scans held, and with no scale but the frame's own."""
        model, best, into = self.weighing.model, self.weighing.fitted.at, self._estimate_in(frame)
        poses, observed = best.poses.copy(), dict(model.observed)
        for scan in self.framing.placed.tolist():
            poses[scan] = held[scan] if scan in held else nearest_rigid(into @ poses[scan])
        if isinstance(control := observed.get("control"), ControlPoints):
            observed["control"] = replace(control, places=move(control.places, self.listed_in(frame)))
        model = replace(model, observed=observed, held={*model.held, *held}, has_scale=False)
        return fit(model, Unknowns(poses, move(best.points, into), best.shared), self.weighing.variances()).at.poses

    def _offsets(self, frame: Frame | None, poses: Floats) -> Floats:
        best, own = (_stations_at(one, self.weighing.model.stations) for one in (self.weighing.fitted.at.poses, poses))
        return own - move(best, self._estimate_in(frame))

    def gaps(self, frame: Frame | None, poses: Floats) -> Floats:
        """Returns how far some poses put each station from its best estimate."""
        return lengths(self._offsets(frame, poses))

    def uncertainty(self, frame: Frame | None, poses: Floats) -> tuple[Floats, Floats]:
        """Returns each station's covariance and the sigma of its turn in radians, if these poses are delivered."""
        fitted, offsets = self.weighing.fitted, self._offsets(frame, poses)
        covariances = fitted.pose_covariances(self.weighing.model.stations)
        # Where nothing holds a scan, rounding decides the sign of a variance that is huge either way.
        spreads, axes = np.linalg.eigh(covariances[:, 3:, 3:])
        places = axes * np.abs(spreads)[:, None] @ axes.transpose(0, 2, 1) + offsets[:, None] * offsets[..., None]
        turns = lengths(motions_of(np.linalg.solve(fitted.at.poses, poses))[:, :3])
        return places, np.sqrt(np.abs(np.diagonal(covariances, axis1=1, axis2=2))[:, :3].sum(axis=1) + turns**2)


def _stations_at(poses: Floats, stations: Floats) -> Floats:
    return (poses[:, :3, :3] @ stations[..., None])[..., 0] + poses[:, :3, 3]
