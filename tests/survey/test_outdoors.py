"""Neighbours under the sky show the same without being twins."""

import pytest

from dualreg_cy.features.stages import choose_pair_scales, downsample, normals
from dualreg_cy.simulation.scanner import Scanner
from dualreg_cy.simulation.town import town
from synthetic import scenes
from tests.support import loaded as load


@pytest.mark.parametrize(
    ("place", "elevation_deg", "is_outdoors"),
    [
        ("town", (-60, 90), True),
        ("office", (-60, 90), False),
        ("office", (-40, 90), False),
        ("office", (-30, 30), False),
    ],
)
def test_only_a_sky_puts_a_scan_outdoors(place, elevation_deg, is_outdoors):
    scene, poses = town(9) if place == "town" else scenes.office(0)
    loaded = load(Scanner(50_000, elevation_deg=elevation_deg).scan(scene, poses[0]))
    scales = choose_pair_scales(loaded.facts, loaded.facts, None)
    assert normals(downsample(loaded, scales), 1).scan.view.is_outdoors is is_outdoors
