"""Moves, sums of products, holds and rasters against plain NumPy and SciPy."""

import numpy as np
import pytest
from scipy import ndimage

from dualreg_cy._kernels.arrays import gram, move
from dualreg_cy._kernels.holding import holding_of
from dualreg_cy._kernels.patterns import pattern_sums, under_places
from dualreg_cy._kernels.plane_icp import SUMS_DTYPE
from dualreg_cy._kernels.rasters import blurred, changes, extremes, sampled
from dualreg_cy.core.geometry import quantile, singles, unit_vectors
from tests.support import motion

pytestmark = pytest.mark.usefixtures("each_instruction_set")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("kind", ["f4", "f8", ">f4", ">f8", "i2"])
@pytest.mark.parametrize("shape", [(3,), (0, 3), (50, 3), (4, 5, 3)])
def test_move(rng, kind, shape):
    points, pose = np.asfortranarray((100 * rng.normal(size=shape)).astype(kind))[::-1], motion(0, 1e6)
    np.testing.assert_allclose(move(points, pose), points @ pose[:3, :3].T + pose[:3, 3], rtol=1e-14)


def test_move_refuses_other_shapes():
    with pytest.raises(ValueError, match="three coordinates"):
        move(np.zeros((5, 2)), np.eye(4))


@pytest.mark.parametrize("count", [0, 1, 15, 16, 512, 1301])
def test_gram(rng, count):
    rows, weights = rng.normal(size=(7, count)), rng.random(count)
    np.testing.assert_allclose(gram(rows, weights), (rows * weights) @ rows.T, atol=1e-11)
    np.testing.assert_allclose(gram(rows), rows @ rows.T, atol=1e-11)


@pytest.mark.parametrize("count", [1, 2, 101, 1000])
@pytest.mark.parametrize("share", [0, 0.25, 0.5, 0.999, 1])
def test_quantile(rng, count, share):
    values = rng.normal(size=count).round(1)
    assert quantile(values, share) == pytest.approx(np.quantile(values, share), abs=1e-14)


@pytest.mark.parametrize("level", [False, True])
def test_holding_is_about_the_overlaps_centre_wherever_that_is(rng, level):
    points, normals = rng.normal(size=(200, 3)) + np.array([40, -7, 3]), unit_vectors(rng.normal(size=(200, 3)))
    sums, rows = np.zeros(2, SUMS_DTYPE), np.column_stack([np.cross(points, normals), normals])
    sums["system"][0, :, :6], sums["discord"][0] = rows.T @ rows, rows.T @ rows / 4
    sums["weight"][0], sums["centre"][0], sums["radius_sq"][0] = 200, points.sum(axis=0), (points**2).sum()
    radius = np.sqrt(points.var(axis=0).sum())
    rows[:, :3] = np.cross(points - points.mean(axis=0), normals) / radius
    expected, free = 0.75 * rows.T @ rows, slice(2 * level, 6)
    held, nothing = holding_of(sums, level, 2)
    np.testing.assert_allclose(held["matrix"], expected, atol=1e-8)
    np.testing.assert_allclose([*held["centre"], held["radius"]], [*points.mean(axis=0), radius])
    np.testing.assert_allclose(
        [held["sliding_hold"], held["second_sliding_hold"], held["hold"]],
        [*np.linalg.eigvalsh(expected[3:, 3:])[:2], np.linalg.eigvalsh(expected[free, free])[0]],
    )
    assert nothing["hold"] == nothing["sliding_hold"] == 0


def test_extremes(rng):
    points = np.concatenate([rng.uniform(-2, 9, (150, 3)), [[np.nan, 1, 1], [1e300, 1, 1]]])
    images, filled = extremes(points, 7, 5)
    for cell in np.ndindex(7, 5):
        own = points[(np.rint(points[:, :2]) == cell).all(axis=1)]
        expected = own[[own[:, 2].argmin(), own[:, 2].argmax()]] if len(own) else np.zeros((2, 3))
        np.testing.assert_array_equal(images[:, :, *cell].T, singles(expected))
        assert filled[cell] == bool(len(own))


@pytest.mark.parametrize("shape", [(2, 2), (40, 3), (2, 19, 33)])
def test_blurring_and_slopes(rng, shape):
    images, taps, known = rng.random(shape, np.float32), singles([1, 2, 5, 9, 5, 2, 1]), rng.random(shape[-2:]) < 0.8
    expected = ndimage.convolve1d(ndimage.convolve1d(images, taps, -1, mode="constant"), taps, -2, mode="constant")
    np.testing.assert_allclose(blurred(images, taps), expected, rtol=1e-5)
    for found, axis in zip(changes(images, known), (-2, -1), strict=True):
        steps = [np.diff(np.where(known, images, np.nan), axis=axis, **{end: np.nan}) for end in ("prepend", "append")]
        np.testing.assert_allclose(found, np.nansum(steps, axis=0) / 2, atol=1e-6)


def test_values_between_cells(rng):
    images, places = rng.random((7, 9, 6), np.float32), rng.uniform(-1, 10, (500, 3))
    expected = np.array([ndimage.map_coordinates(image, places.T[:2], order=1) for image in images])
    np.testing.assert_allclose(sampled(images, *places.T[:2]), expected, atol=1e-6)
    numbers, kept, under = under_places(images, places, 0.5)
    np.testing.assert_array_equal(numbers, np.flatnonzero(expected[6] > 0.5))
    np.testing.assert_array_equal(kept.T, places[numbers])
    np.testing.assert_allclose(under.T, expected[:6, numbers], atol=1e-6)


@pytest.mark.parametrize("count", [40, 5000])
def test_pattern_sums(rng, count):
    (own, under), (x, y) = singles(rng.normal(size=(2, count, 6))), rng.normal(size=(2, count))
    blocks, parts = rng.integers(9, size=count), np.sort(rng.integers(3, size=count))[::-1].copy()
    stiffness, noise, gradient = pattern_sums(own, under, np.array([x, y]), blocks, parts, 4, 0.05)
    expected = np.zeros((4, 9, 4))
    for layer, part in np.ndindex(2, 4):
        discord = np.bincount(blocks, (own - under)[:, layer] ** 2) / np.bincount(blocks)
        weights = (parts == part) / (discord[blocks] + 0.05)
        slopes = (side[:, [2 + layer, 4 + layer]].T / -2 for side in (own, under))
        ours, theirs = (np.array([x * north - y * east, east, north, x * east + y * north]) for east, north in slopes)
        pulls = own[:, layer] * theirs - under[:, layer] * ours
        expected[part] += np.vstack([gram(ours + theirs, weights), gram(ours - theirs, weights), pulls @ weights])
    np.testing.assert_allclose(np.hstack([stiffness, noise, gradient[:, None]]), expected, rtol=1e-5, atol=1e-6 * count)
    with pytest.raises(ValueError, match="a block and a part"):
        pattern_sums(own, under, np.array([x, y]), blocks, parts, 2, 0.05)
