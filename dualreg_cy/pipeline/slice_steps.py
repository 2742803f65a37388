"""The slices through a survey's weakest links, as steps. They use the points that the survey has already prepared."""

from functools import partial

import numpy as np

from dualreg_cy.core.geometry import Floats, move
from dualreg_cy.features.scan import Scan
from dualreg_cy.features.stages import Staged
from dualreg_cy.report.rows import LinkRow
from dualreg_cy.report.slices import Slices, slices_of
from dualreg_cy.results.survey import Survey

from .link_steps import POSE_KEY_DECIMALS
from .scan_steps import described_step, survey_load_step
from .steps import Runner, Step, all_succeeded, key_of

WEAKEST_LINKS = 4  # are sliced however good they are, to show what the worst fit looks like
MAX_SLICED_LINKS = 30  # each adds about 50 kB to the page
ROUGH_SECONDS = 0.05


def slice_weakest_links(survey: Survey, links: list[LinkRow], runner: Runner) -> dict[str, list[Slices]]:
    """`links` come worst first. The result is by their anchors; a dropped link is also sliced at its own pose."""
    details, numbers = survey._details, {scan.name: number for number, scan in enumerate(survey._details.usable)}
    drawn = [row for row in links if row.level != "idle" and set(row.ends) <= survey.poses.keys()]
    chosen = [row for place, row in enumerate(drawn) if row.level != "good" or place < WEAKEST_LINKS]
    steps = []
    for row in chosen[:MAX_SLICED_LINKS]:
        source, target = (numbers[name] for name in row.ends)
        poses = [details.working_poses[source]]
        if row.entry.status == "rejected":
            frames = [details.overviews[end].facts.frame for end in (source, target)]
            own = frames[1].working_from_file @ np.array(row.entry.transform) @ frames[0].file_from_working
            poses.append(details.working_poses[target] @ own)
        steps += [(row.id, _step(survey, source, target, pose)) for pose in poses]
    found: dict[str, list[Slices]] = {}
    outcomes = runner.run([step for _, step in steps])
    for (anchor, _), slices in zip(steps, all_succeeded(outcomes), strict=True):
        found.setdefault(anchor, []).append(slices)
    return found


def _step(survey: Survey, source: int, target: int, frame_from_source: Floats) -> Step[Slices]:
    details = survey._details
    scans, poses = (details.usable[source], details.usable[target]), (frame_from_source, details.working_poses[target])
    inputs = tuple(described_step(survey_load_step(scan, details.settings.unit), details.shared) for scan in scans)
    rounded = np.round(np.array(poses) / [1, 1, 1, details.shared.scales.voxel], POSE_KEY_DECIMALS) + 0.0
    key = key_of("slices", [scan.key for scan in scans], details.shared, details.settings.unit, rounded.tolist())
    subject = f"slices of {scans[0].name} + {scans[1].name}"
    return Step("export", subject, key, partial(_slice, poses), inputs, ROUGH_SECONDS)


def _slice(poses: tuple[Floats, Floats], *described: Staged[Scan]) -> Slices:
    source, target = (move(one.scan.detail.points, pose) for one, pose in zip(described, poses, strict=True))
    return slices_of(source, target, described[0].scan.scales.voxel)
