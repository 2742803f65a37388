"""A survey's links, marks, control and levelling as one model to adjust."""

from dataclasses import dataclass

import numpy as np

from dualreg_cy.core.geometry import Floats
from dualreg_cy.survey.control.framing import Framing
from dualreg_cy.survey.control.marks import Mark, places_of
from dualreg_cy.survey.control.matching import UPRIGHT_DEG
from dualreg_cy.survey.linking.links import Link, Measurement

from .least_squares import Kind, Model
from .observations import SHARED, CloudLinks, ControlPoints, Levelling, Observed, SharedFaults, Sightings, Unknowns

LEVEL_SIGMA = np.radians(0.01)  # what a compensator leaves
UPRIGHT_SIGMA = np.radians(3)  # a tripod set up by eye; it counts only where control leaves a roll free
MARK_KINDS: tuple[Kind, ...] = ("sphere", "checkerboard", "pick", "station")


@dataclass(frozen=True)
class SurveyModel:
    """The model, and what each of its observations stands for."""

    model: Model
    start: Unknowns
    links: list[Link]
    marks: dict[Kind, list[Mark]]
    control: list[int]  # the points' places in the list


def survey_model(
    measurements: dict[Link, Measurement],
    framing: Framing,
    control: list[int],
    anchors: set[int],
    stations: Floats,
    noise: float,
    level: bool,
) -> SurveyModel:
    """Gathers the placed scans' observations. `control` are the listed points to use, and `anchors` stay fixed."""
    placed = set(framing.placed.tolist())
    observed: dict[Kind, Observed] = {"shared": SharedFaults()}
    if links := [link for link in measurements if link.source in placed]:
        observed["link"] = _cloud_links(links, measurements)
    listed = {framing.pairs[number] for number in control}
    used = [number for number, point in enumerate(framing.points) if len(point.marks) > 1 or number in listed]
    points, marks = [framing.points[number] for number in used], {}
    for kind in MARK_KINDS:
        if own := [(place, mark) for place, point in enumerate(points) for mark in point.marks if mark.kind == kind]:
            marks[kind] = [mark for _, mark in own]
            columns = zip(*((mark.scan, place, mark.place, mark.covariance) for place, mark in own), strict=True)
            observed[kind] = Sightings(*map(np.array, columns))
    if reading := framing.reading:
        sigmas = reading.sigmas([mark.name or "" for mark in marks.get("station", [])])
        numbers = np.searchsorted(used, [framing.pairs[number] for number in control])
        observed["control"] = ControlPoints(numbers, reading.places[control], sigmas[control])
    upright = framing.placed[framing.poses[framing.placed, 2, 2] > np.cos(np.radians(UPRIGHT_DEG))]
    if level:
        observed["level"] = Levelling(framing.placed, LEVEL_SIGMA)
    elif reading and len(upright):
        observed["upright"] = Levelling(upright, UPRIGHT_SIGMA * np.sqrt(len(upright)))  # all may lean alike
    model = Model(observed, stations, noise, anchors | (set(range(len(stations))) - placed), reading is not None)
    start = Unknowns(framing.poses, places_of(points, framing.poses), np.zeros(SHARED))
    return SurveyModel(model, start, links, marks, control)


def _cloud_links(links: list[Link], measurements: dict[Link, Measurement]) -> CloudLinks:
    # A link that closes a loop was made with the scans' neighbours, and its own two scans may not hold it.
    fits = [link.fit if link.effort == "closing" else measurements[link].fit for link in links]
    return CloudLinks(
        np.array([(link.source, link.target) for link in links]),
        np.array([fit.pose for fit in fits]),
        np.array([fit.information for fit in fits]),
        np.array([fit.gradient * (link.effort != "closing") for link, fit in zip(links, fits, strict=True)]),
        np.array([link.fit.radius for link in links]),
    )
