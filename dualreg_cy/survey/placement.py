"""From linked scans to the poses that are delivered: onto the control, if there is any, and through one adjustment."""

from dataclasses import dataclass, replace

import numpy as np

from dualreg_cy.core.geometry import Floats

from .adjustment.final import Adjusted
from .adjustment.model import survey_model
from .control.framing import Control, Framer, Framing
from .control.marks import Mark
from .control_datum import control_datum, reading_warnings, require_agreement, require_held_near
from .datum import Datum, natural_datum, natural_reference
from .guidance import Guidance
from .link_steps import StepWorkers
from .linking.graph import PoseGraph
from .marking import marks_of
from .scans import PreparedScans

MIN_NOISE = 1e-4  # keeps the weights finite for scans that show no noise at all


@dataclass(frozen=True)
class Placement:
    """The adjusted survey. Scans are known by their numbers."""

    graph: PoseGraph
    datum: Datum
    anchor: int  # its group is the one that is placed
    poses: Floats  # from each scan's working frame to the datum's; only those of placed scans mean anything
    adjusted: Adjusted
    warnings: list[str]

    @property
    def placed(self) -> list[int]:
        return [int(scan) for scan in np.flatnonzero(self.graph.groups == self.graph.groups[self.anchor])]


def place_scans(
    graph: PoseGraph, scans: PreparedScans, datum: Datum | None, guidance: Guidance, workers: StepWorkers
) -> Placement:
    """With neither control nor picks no pose changes, and the adjustment only tells how sure each is."""
    level, warnings = workers.options.level, list[str]()
    noise = graph.noise if graph.used else max(MIN_NOISE, float(np.median([one.view.noise for one in scans.overviews])))
    held = {scans.numbers[name]: graph.poses[scans.numbers[name]] for name in (datum.held if datum else ())}
    control = guidance.control and replace(guidance.control, scans_declare_unit=scans.declare_a_unit)
    check = control.check if control else frozenset()

    marks = marks_of(guidance, scans, noise, workers.runner)
    framer, framing, anchor = _framed(graph, scans, marks, control, list(held), noise, level)
    if marks and len(np.unique(graph.groups)) > 1:
        graph = graph.with_marks(framer, framing, anchor, check, workers)
        framer, framing, anchor = _framed(graph, scans, marks, control, list(held), noise, level)

    anchors = set[int]() if control else {scan for scan in held if scans.usable[scan] in guidance.pinned} or {anchor}
    fitted = [point for point in framing.pairs if control and control.points.names[point] not in check]
    stations = np.array([overview.station for overview in scans.overviews], float)
    model = survey_model(graph.measurements, framing, fitted, anchors, stations, noise, level)
    adjusted = Adjusted.of(framing, model, framer.min_control)

    if control:
        require_agreement(adjusted, control)
        if datum:
            require_held_near(adjusted, datum, graph.poses, scans, control)
        else:
            datum, warnings = control_datum(control, adjusted, scans)
        warnings += reading_warnings(control, adjusted, guidance)
    if marks:
        graph = graph.at_poses(adjusted.poses_in(datum.frame if datum else None, held), framing.placed, anchor, workers)

    poses, placed = graph.poses, np.flatnonzero(graph.groups == graph.groups[anchor]).tolist()
    if not datum:
        datum, poses = natural_datum(anchor, placed, poses, scans)
    return Placement(graph, datum, anchor, poses, adjusted, _unmet_links(graph, scans, guidance) + warnings)


def _framed(
    graph: PoseGraph,
    scans: PreparedScans,
    marks: list[Mark],
    control: Control | None,
    held: list[int],
    noise: float,
    level: bool,
) -> tuple[Framer, Framing, int]:
    """Brings the groups that control and marks can place into one frame. Also returns a scan of the main group."""
    framer, anchor = Framer(marks, graph.groups, noise, level), held[0] if held else natural_reference(graph, scans)
    if not control:
        return framer, framer.without_control(graph.poses, anchor), anchor
    framing = framer.on_control(graph.poses, control, anchor if held else None)
    sizes = np.bincount(graph.groups)[graph.groups[framing.placed]]
    return framer, framing, anchor if held else int(framing.placed[sizes.argmax()])


def _unmet_links(graph: PoseGraph, scans: PreparedScans, guidance: Guidance) -> list[str]:
    unmet = scans.numbered(guidance.linked) - {(link.source, link.target) for link in graph.used}
    return [
        f"{scans.names[a]} and {scans.names[b]} are to be linked, but no pose of one on the other could be used; pick "
        "three points in both with --picks"
        for a, b in sorted(unmet)
    ]
