"""Jobs with control, and with the user's word on links and scans."""

import numpy as np
import pytest

from prefect_dualreg import align_survey, run_job
from prefect_dualreg.job.model import read_job

pytestmark = pytest.mark.usefixtures("server")


def write_stations(site, east=0.0):
    places = {path.stem: pose[:3, 3] + [1000 + east, 5000, 100] for path, pose in site.truth.items()}
    rows = ["{},{},{},{},0.002\n".format(name, *place) for name, place in places.items()]
    (site.folder / "control.csv").write_text("Name,Easting,Northing,Height,Sigma\n" + "".join(rows))
    return places


def test_new_control_redoes_only_the_adjustment_and_never_moves_held_scans(site):
    keys, places = {"control": "control.csv", "level": True, "unit": "m"}, write_stations(site)
    site.configure(**keys)
    for scan in run_job(site.job).scans:
        np.testing.assert_allclose(scan.station, places[scan.name[:-4]], atol=0.005, rtol=0)
    stamps, pairs = site.stamps(), site.cached("link")
    site.configure(**keys, tolerance=1e-4)
    assert (run_job(site.job, return_state=True).name, site.stamps()) == ("OutOfTolerance", stamps)

    site.configure(**keys)
    write_stations(site, east=0.1)
    assert "have moved by up to 100.0 mm" in run_job(site.job).warnings[-1]
    assert (site.cached("link"), site.stamps().items() & stamps.items()) == (pairs, set())

    stamps = site.stamps()
    site.configure(**keys, hold_delivered=True)
    write_stations(site, east=0.15)
    report = run_job(site.job)
    assert (site.stamps(), report.findings[0].kind) == (stamps, "held")
    assert [scan.sigma for scan in report.scans] == pytest.approx([0.05] * 3, abs=0.003)
    write_stations(site, east=5)
    assert "from where it is held" in run_job(site.job, return_state=True).message
    assert site.stamps() == stamps

    write_stations(site, east=0.15)
    site.configure(**keys)
    assert (
        "hold_delivered is off, so the scans of the last run have moved by up to 50" in run_job(site.job).warnings[-1]
    )


def test_excluding_a_corrupt_scan_turns_the_job_green_and_forbidding_costs_no_pair(site):
    (site.incoming / "007.laz").write_bytes(b"LASF")
    assert run_job(site.job, return_state=True).name == "Unplaced"
    pairs, forbid = site.cached("link"), [["station_1", "incoming/station_3.laz"]]
    site.configure(exclude="incoming/007.laz", forbid=forbid)
    report = run_job(site.job)
    assert (report.excluded, len(report.links), site.cached("link")) == (["007.laz"], 2, pairs)

    stamps, forbid = site.stamps(), [("station_1", "station_3"), ("station_2", "station_3")]
    report = align_survey(site.incoming, site.output, hold_delivered=True, exclude=["007"], forbid=forbid)
    assert (site.stamps(), "held scans stay" in report.warnings[-1]) == (stamps, True)
    assert max(scan.sigma for scan in report.scans) > 1  # nothing is left that ties station_3


def test_names_that_look_like_numbers_stay_names(site):
    site.job.write_text("{scans: a, output: b, crs: 25832, check: [007, 1.10], forbid: [[01, 02]], link: [03, 04]}")
    job = read_job(site.job)
    assert (job.crs, job.check, job.forbid, job.link) == ("25832", ("007", "1.10"), (("01", "02"),), (("03", "04"),))
