"""The slices through a survey's weakest links, as steps. They use the points that the survey has already prepared."""

from functools import partial

import numpy as np

from dualreg_cy.core.geometry import Floats, move
from dualreg_cy.features.scan import Scan
from dualreg_cy.features.stages import Staged
from dualreg_cy.steps.step import Runner, Step, all_succeeded, key_of
from dualreg_cy.survey.link_steps import POSE_KEY_DECIMALS
from dualreg_cy.survey.result import AlignedSurvey
from dualreg_cy.survey.scans import PreparedScans

from .rows import LinkRow
from .slices import Slices, slices_of

WEAKEST_LINKS = 4  # are sliced however good they are, to show what the worst fit looks like
MAX_SLICED_LINKS = 30  # each adds about 50 kB to the page
ROUGH_SECONDS = 0.05


def slice_weakest_links(survey: AlignedSurvey, links: list[LinkRow], runner: Runner) -> dict[str, list[Slices]]:
    """Slices the first of the `links` and all flagged ones, by anchor. A dropped one is also sliced at its own pose."""
    drawn = [row for row in links if row.level != "idle" and set(row.ends) <= survey.poses.keys()]
    chosen = [row for place, row in enumerate(drawn) if row.level != "good" or place < WEAKEST_LINKS]
    scans, steps = survey.prepared, []
    for row in chosen[:MAX_SLICED_LINKS]:
        source, target = (scans.numbers[name] for name in row.ends)
        poses = [tuple(survey.working_poses[name] for name in row.ends)]
        if row.entry.status == "rejected":
            frames = [scans.overviews[end].frame for end in (source, target)]
            own = frames[1].working_from_file @ np.array(row.entry.transform) @ frames[0].file_from_working
            poses.append((poses[0][1] @ own, poses[0][1]))
        steps += [(row.id, _step(scans, source, target, both)) for both in poses]
    found: dict[str, list[Slices]] = {}
    outcomes = runner.run([step for _, step in steps])
    for (anchor, _), slices in zip(steps, all_succeeded(outcomes), strict=True):
        found.setdefault(anchor, []).append(slices)
    return found


def _step(scans: PreparedScans, source: int, target: int, poses: tuple[Floats, ...]) -> Step[Slices]:
    inputs = scans.described[source], scans.described[target]
    rounded = np.round(np.array(poses) / [1, 1, 1, scans.shared.scales.voxel], POSE_KEY_DECIMALS) + 0.0
    key = key_of("slices", [step.key for step in inputs], rounded.tolist())
    subject = f"slices of {scans.names[source]} + {scans.names[target]}"
    return Step("export", subject, key, partial(_slice, poses), inputs, ROUGH_SECONDS)


def _slice(poses: tuple[Floats, ...], *described: Staged[Scan]) -> Slices:
    source, target = (move(one.scan.detail.points, pose) for one, pose in zip(described, poses, strict=True))
    return slices_of(source, target, described[0].scan.scales.voxel)
