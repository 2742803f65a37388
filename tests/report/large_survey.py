"""A large survey in seconds: the truth stands in for the search for each pair's pose, and all else is real."""

from dataclasses import replace

import numpy as np

from dualreg_cy.cli import main
from dualreg_cy.core.geometry import translation
from dualreg_cy.io.crs.georeference import Georeference
from dualreg_cy.pairwise.fine import measure
from dualreg_cy.pairwise.pair import PairResult, register_scans
from dualreg_cy.pairwise.residuals import histogram, rms
from dualreg_cy.pipeline.link_steps import StepWorkers
from dualreg_cy.simulation.demo import DEMO_SPACING_M, write_survey

NEIGHBOURS_M = 1.35 * DEMO_SPACING_M
SLIP_M = (0.9, 0.0, 0.0)


def align_large_survey(folder, patch, stations, bad_link, *options, rays=8000):
    """`bad_link` numbers two neighbours, whose link gets a pose that has slipped. Returns their names."""
    paths = write_survey(folder / "scans", stations, rays, frame=Georeference(metres_per_unit=(1, 1)))
    truth, good = {path.name: pose for path, pose in paths.items()}, []
    bad = [list(truth)[number] for number in bad_link]

    def result(workers, job):
        names = [workers.scans[end].name for end in (job.source, job.target)]
        true = np.linalg.solve(truth[names[1]], truth[names[0]])
        if np.linalg.norm(true[:3, 3]) > NEIGHBOURS_M:
            return PairResult("failed", ["too far apart"])
        source, target = (workers.described[end].result(workers.runner) for end in (job.source, job.target))
        pose = target.facts.frame.working_from_file @ true @ source.facts.frame.file_from_working
        if not good and (found := register_scans(source.scan, target.scan, pose[None], False, 0, 1)).verdict == "good":
            good.append(found)
        if not good:
            return PairResult("failed", ["no result to copy yet"])
        fit, residuals = measure(source.scan, target.scan, pose, good[0].fit.scale, good[0].fit.oriented, 1)
        if set(names) == set(bad):
            fit = replace(fit, pose=translation(SLIP_M) @ pose)
        return replace(good[0], fit=fit, rmse=rms(residuals), histogram=histogram(residuals))

    patch.setattr(StepWorkers, "register", lambda workers, jobs: [result(workers, job) for job in jobs])
    main(["align", str(folder / "scans"), "-o", str(folder / "out"), "--in-order", "--threads", "1", *options])
    return bad
