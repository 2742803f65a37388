"""A LAZ file is decoded once for solving and exporting."""

import shutil
import tempfile

import numpy as np
import pytest

from dualreg_cy import export
from dualreg_cy.io.las import decoded, laz
from tests.support import loaded as load


@pytest.fixture
def decodings(monkeypatch):
    calls, decompressor = [], laz.decompressor
    monkeypatch.setattr(decoded, "MIN_BYTES", 0)
    monkeypatch.setattr(laz, "decompressor", lambda *args, **more: calls.append(1) or decompressor(*args, **more))
    return calls


def refuse(**_):
    raise OSError("the disk is full")


@pytest.mark.parametrize(("has_room", "expected"), [(True, 1), (False, 2)])
def test_the_output_is_the_same(has_room, expected, decodings, survey, tmp_path, monkeypatch):
    scan = next(iter(survey))
    plain = export(scan, tmp_path / "plain.las").read_bytes()
    decodings.clear()
    if not has_room:
        monkeypatch.setattr(tempfile, "TemporaryFile", refuse)
    with decoded.keeping_decoded():
        load(scan)
        assert export(scan, tmp_path / "kept.las").read_bytes() == plain
    assert (len(decodings), decoded.decoded_copies()) == (expected, None)


def test_a_file_that_changed_is_decoded_again(decodings, survey, tmp_path):
    first, second = list(survey)[:2]
    with decoded.keeping_decoded():
        load(shutil.copy(first, tmp_path / "scan.laz"))
        np.testing.assert_array_equal(load(shutil.copy(second, tmp_path / "scan.laz")).points, load(second).points)
