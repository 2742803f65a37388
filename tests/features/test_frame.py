"""The frame of a survey that names no reference."""

from datetime import date

import laspy
import numpy as np
import pytest

from dualreg_cy import align
from dualreg_cy.core.geometry import angle_deg, move, translation
from dualreg_cy.simulation.scanner import Scanner, station
from dualreg_cy.simulation.town import town
from dualreg_cy.survey.mean_place import mean_correction

MAP = np.array([400_000.0, 5_600_000.0, 90.0])
ERRORS = np.array([[0.2, 0, 0.1], [-0.1, 0.2, -0.15], [-0.1, -0.2, 0.05]])


@pytest.fixture(scope="module")
def on_map():
    scene, poses = town(seed=1)
    return [move(Scanner(60_000).scan(scene, pose, seed), pose) + MAP for seed, pose in enumerate(poses[:3])]


def write(folder, clouds, day=1):
    folder.mkdir(exist_ok=True)
    for number, points in enumerate(clouds):
        header = laspy.LasHeader()
        header.scales, header.offsets, header.creation_date = [0.001] * 3, MAP, date(2024, 3, day)
        file = laspy.LasData(header)
        file.xyz = points
        file.write(folder / f"{number}.las")
    return folder


def errors_after(found, clouds, errors):
    centres = [points.mean(axis=0) for points in clouds]
    return np.array([move(at + errors[n], found.poses[f"{n}.las"]) - at for n, at in enumerate(centres)])


def test_georeferenced_scans_keep_their_mean_position_unless_one_is_the_reference(on_map, tmp_path):
    write(tmp_path, [points + error for points, error in zip(on_map, ERRORS, strict=True)])
    np.testing.assert_allclose(errors_after(align(tmp_path, threads=1), on_map, ERRORS), 0, atol=0.005)
    found = align(tmp_path, reference="1.las", threads=1)
    np.testing.assert_allclose(errors_after(found, on_map, ERRORS), ERRORS[[1, 1, 1]], atol=0.005)


@pytest.mark.parametrize("misplaced", range(3))
def test_a_misplaced_file_does_not_pull_the_others(on_map, tmp_path, misplaced):
    errors = ERRORS.copy()
    errors[misplaced] = 40, -25, 3
    write(tmp_path, [points + error for points, error in zip(on_map, errors, strict=True)])
    expected = np.delete(errors, misplaced, axis=0).mean(axis=0)
    np.testing.assert_allclose(errors_after(align(tmp_path, threads=1), on_map, errors), [expected] * 3, atol=0.005)


def test_good_positions_overrule_a_poor_compass_and_level_scans_stay_level():
    rng, places = np.random.default_rng(0), np.outer(np.arange(6), [30, 5, 0])
    headings_deg = [1.5, 0.2, 2, -0.4, 1, 1.7]
    corrections = [
        station(at + rng.normal(0, 0.02, 3), deg) @ translation(-at)
        for at, deg in zip(places, headings_deg, strict=True)
    ]
    mean = mean_correction(np.array(corrections), [at[None].astype(float) for at in places], 10)
    assert angle_deg(mean) < 0.03
    np.testing.assert_allclose(mean[2, :2], 0, atol=1e-9)


def test_a_header_s_date_changes_nothing(on_map, tmp_path):
    found = [align(write(tmp_path / f"{day}", on_map, day), threads=1) for day in range(1, 5)]
    assert len({tuple(one.prepared.names) for one in found}) == 1
    assert len({np.array(list(one.poses.values())).tobytes() for one in found}) == 1
