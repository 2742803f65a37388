"""A large survey in seconds: the truth stands in for the search for each pair's pose, and all else is real."""

from dataclasses import replace

import numpy as np

from dualreg_cy import Cloud, export
from dualreg_cy.cli import main
from dualreg_cy.core.geometry import translation
from dualreg_cy.pairwise.refine.fine import measure
from dualreg_cy.pairwise.refine.residuals import histogram, trimmed_rms
from dualreg_cy.pairwise.result import PairResult
from dualreg_cy.pairwise.score.free_space import FreeSpaceConflict
from dualreg_cy.pairwise.score.odds import FULL_SUPPORT, Odds
from dualreg_cy.simulation.scanner import Scanner
from dualreg_cy.simulation.town import town
from dualreg_cy.survey.link_steps import StepWorkers

SPACING_M, NEIGHBOURS_M, NOISE_M = 9, 12.5, 0.003
SLIP_M = (0.6, 0.0, 0.0)
SURE = Odds(FULL_SUPPORT, FreeSpaceConflict(np.zeros(2), (True, True), 0.001, 0.001))


def align_large_survey(folder, patch, names, bad_scan, *options, rays=15_000):
    """The first link that is tried with `bad_scan` gets a pose that has slipped. Returns that link's two scans."""
    scene, poses = town(len(names), 0, SPACING_M)
    truth, scanner = dict(zip(names, poses, strict=True)), Scanner(rays, NOISE_M, 25, (-30, 30))
    for seed, (name, pose) in enumerate(truth.items()):
        export(Cloud(scanner.scan(scene, pose, seed), metres_per_unit=(1, 1)), folder / "scans" / name)

    bad_link = []

    def result(workers, job):
        ends = [workers.scans.names[end] for end in (job.source, job.target)]
        true = np.linalg.solve(truth[ends[1]], truth[ends[0]])
        if np.linalg.norm(true[:3, 3]) > NEIGHBOURS_M:
            return PairResult("failed", ["too far apart"])
        source, target = (workers.scans.described[end].result(workers.runner) for end in (job.source, job.target))
        pose = target.facts.frame.working_from_file @ true @ source.facts.frame.file_from_working
        fit, residuals = measure(source.scan, target.scan, pose, 10 * NOISE_M, True, 1)
        if bad_scan in ends and not bad_link:
            bad_link.extend(ends)
        fit = replace(fit, pose=translation(SLIP_M) @ pose) if set(ends) == set(bad_link) else fit
        rmse = trimmed_rms(residuals)
        return PairResult("good", [], fit, True, SURE, None, 0.5, rmse, rmse, histogram(residuals), noise=NOISE_M)

    patch.setattr(StepWorkers, "register", lambda workers, jobs: [result(workers, job) for job in jobs])
    main(["align", str(folder / "scans"), "-o", str(folder / "out"), "--threads", "1", "--voxel", "0.5", *options])
    return bad_link
