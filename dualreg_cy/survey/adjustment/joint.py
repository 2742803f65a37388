"""The last refinement of all poses, on the scans' own points."""

from dataclasses import replace

import numpy as np

from dualreg_cy.core.geometry import Floats
from dualreg_cy.survey.linking.links import Link, MeasureJob, Measurement, Workers, relative_poses
from dualreg_cy.survey.linking.network import Network

from .pose_graph import gauss_newton_step, link_equations


def refine_jointly(
    network: Network, held: set[int], level: bool, workers: Workers
) -> tuple[Network, dict[Link, Measurement]]:
    """Takes one Gauss-Newton step on the points of all overlaps, which is enough, and measures the links again."""
    poses = network.poses
    moving = [link for link in network.used if not {link.source, link.target} <= held]
    if moving:
        fits = [measurement.fit for measurement in measured(poses, moving, workers).values()]
        information, gradients = np.array([fit.information for fit in fits]), np.array([fit.gradient for fit in fits])
        # A link that closes a loop was made with the scans' neighbours, and its own two scans may not hold it.
        if closing := [i for i, link in enumerate(moving) if link.effort == "closing"]:
            information[closing], gradients[closing] = link_equations(poses, [moving[i] for i in closing])
        poses = gauss_newton_step(poses, moving, information, gradients, network.anchors, level)
    return replace(network, poses=poses), measured(poses, network.used, workers)


def measured(poses: Floats, links: list[Link], workers: Workers) -> dict[Link, Measurement]:
    """Measures each link's equations and residuals on the scans' points, at these poses."""
    pairs = zip(links, relative_poses(poses, links), strict=True)
    jobs = [MeasureJob(link.source, link.target, pose, link.fit.scale, link.fit.oriented) for link, pose in pairs]
    return dict(zip(links, workers.measure(jobs), strict=True))
