"""LAS export on files that the tests make."""

import errno
import os
import signal
import struct
import subprocess
import sys

import laspy
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from laspy.vlrs.vlrlist import VLRList
from pyproj import CRS

from dualreg_cy import Cloud, InputError, InputWarning, export, read_cloud
from dualreg_cy.core.geometry import move, translation
from dualreg_cy.io.reading import open_cloud
from dualreg_cy.io.writing import write_cloud
from tests.io.las_checks import assert_only_moved
from tests.io.makers import geokeys
from tests.support import motion, placed_scan

VERSIONS = [(minor, fmt) for minor, last in ((1, 1), (2, 3), (3, 5), (4, 10)) for fmt in range(last + 1)]
FAR = translation([300_000, 4e6, 0]) @ motion(2)


def make_las(path, minor=4, fmt=6, count=300, seed=0, extras=(), scale=0.01, offset=0.0, crs=None, vlrs=()):
    rng, header = np.random.default_rng(seed), laspy.LasHeader(version=f"1.{minor}", point_format=fmt)
    header.add_extra_dims([laspy.ExtraBytesParams(name, kind) for name, kind in extras])
    header.scales, header.offsets = [scale] * 3, [offset] * 3
    header.vlrs.extend([laspy.VLR("vendor", 7, "opaque", rng.bytes(40)), *vlrs])
    if crs:
        header.add_crs(CRS(crs))
    las = laspy.LasData(
        header,
        laspy.PackedPointRecord.from_buffer(
            bytearray(rng.bytes(count * header.point_format.size)), header.point_format
        ),
    )
    las.X, las.Y, las.Z = rng.integers(-50_000, 50_000, (3, count))
    for name in {"x_t", "y_t", "z_t", "NormalX", "NormalY", "NormalZ"} & set(las.point_format.dimension_names):
        las[name] = rng.normal(size=count)
    if minor == 4:
        las.evlrs = VLRList([laspy.VLR("vendor", 8, "extended", rng.bytes(70_000))])
    with np.errstate(invalid="ignore"):
        las.write(path)
    return path


@settings(max_examples=120)
@given(
    st.sampled_from(VERSIONS),
    st.sampled_from([1, 2, 300]),
    st.integers(0, 999),
    st.lists(st.sampled_from(["u1", "i2", "u8", "f4", "f8", "3u2"]), max_size=3),
    st.booleans(),
    st.sampled_from([1e-7, 0.00025, 0.01, 1.0]),
    st.sampled_from([0, -1234.5678, 5e6]),
    st.sampled_from([".las", ".laz"]),
)
def test_random_headers_and_fields(tmp_path_factory, version, count, seed, kinds, normals, scale, offset, ending):
    folder = tmp_path_factory.mktemp("random")
    extras = [(f"field {i}", kind) for i, kind in enumerate(kinds)] + [
        (f"Normal{axis}", "f4") for axis in "XYZ" if normals
    ]
    source = make_las(folder / "in.las", *version, count, seed, extras, scale, offset)
    first = export(source, folder / f"once{ending}", FAR)
    assert_only_moved(source, first, FAR)
    if version[1] not in (4, 5, 9, 10):
        assert_only_moved(first, export(first, folder / "twice.laz", motion(seed)), motion(seed))


def test_a_late_far_point_widens_the_grid_and_a_huge_extent_is_told(tmp_path, monkeypatch):
    monkeypatch.setattr("dualreg_cy.io.las.reader.rows_per_chunk", lambda _: 100)
    las = laspy.read(make_las(tmp_path / "in.las"))
    for far, step in ((2 * 10**8, 0.0005), (2 * 10**9, 0.005)):
        las.X[-1] = far
        las.write(tmp_path / "in.laz")
        with pytest.warns(InputWarning, match="forces") if step > 0.001 else np.errstate():
            after = laspy.read(export(tmp_path / "in.laz", tmp_path / "out.las", FAR))
        assert after.header.scales[0] == step
        assert np.abs(after.xyz - move(las.xyz, FAR)).max() <= step / 2 + 1e-8


@pytest.mark.parametrize("ending", [".las", ".laz"])
def test_truncation_and_impossible_counts_are_refused(tmp_path, ending):
    path = make_las(tmp_path / f"in{ending}", 2, 1, 5000)
    data = path.read_bytes()
    for cut in (0, 100, 250, len(data) // 2, len(data) - 30):
        path.write_bytes(data[:cut])
        with pytest.raises(
            InputError, match=r"promises 5000 points, but (about )?\d+ were found" if cut > 100 else "empty|truncated"
        ):
            read_cloud(path)
    path.write_bytes(data[:107] + struct.pack("<I", 2**32 - 1) + data[111:])
    with pytest.raises(InputError, match="4294967295"):
        open_cloud(path)


@pytest.mark.parametrize("point_format", [6, 7, 8, 10])
def test_a_laz_layer_that_claims_gigabytes_is_refused_before_decoding(tmp_path, point_format):  # found by fuzzing
    path = make_las(tmp_path / "in.laz", 4, point_format)
    data, header = bytearray(path.read_bytes()), laspy.read(path).header
    struct.pack_into("<I", data, header.offset_to_point_data + 8 + header.point_format.size + 4, 2**32 - 1)
    path.write_bytes(data)
    with pytest.raises(InputError, match=r"promises 300 points, but about 0 .* not of the sizes"):
        open_cloud(path)


@pytest.mark.parametrize("ending", [".las", ".laz"])
def test_las_1_5_stays_1_5_and_keeps_its_own_zero_of_time(tmp_path, ending):
    header = laspy.LasHeader(version="1.5", point_format=7)
    header.global_encoding.value, header.gps_time_offset = 1 | 16 | 64, 1400
    header.add_crs(CRS(25832))
    las = laspy.LasData(header)
    las.xyz, las.gps_time = np.arange(30.0).reshape(10, 3), np.arange(10.0) + 5
    las.write(source := tmp_path / f"in{ending}")
    moved = laspy.read(export(source, tmp_path / f"out{ending}", FAR, target=Cloud(las.xyz, crs=25833)))
    np.testing.assert_allclose(moved.xyz, move(las.xyz, FAR), rtol=0, atol=0.0003)
    kept = moved.header
    assert (str(kept.version), kept.gps_time_offset, kept.max_gps_time, kept.parse_crs()) == (
        "1.5",
        1400,
        14,
        CRS(25833),
    )
    write_cloud([placed_scan(source, None, FAR)], tmp_path / "all.las", None, merged=True)
    assert list(laspy.read(tmp_path / "all.las").gps_time) == list(las.gps_time + 4e8)


def test_a_given_unit_reaches_a_copy(tmp_path):
    output = export(make_las(tmp_path / "in.las"), tmp_path / "out.laz", unit="mm")
    assert read_cloud(output, unit="ft").metres_per_unit == (0.001, 0.001)


def test_an_undercount_never_drops_points_silently(tmp_path):
    path = make_las(tmp_path / "in.las", 2, 1)
    data = path.read_bytes()
    path.write_bytes(data[:107] + struct.pack("<I", 0) + data[111:])
    assert len(read_cloud(path)) == 300
    for count in (0, 200):  # a writer that was stopped leaves part of a record
        path.write_bytes(data[:107] + struct.pack("<I", count) + data[111:-5])
        with pytest.raises(InputError, match=f"promises {count} points, but 299"):
            read_cloud(path)
    path.write_bytes(data[:107] + struct.pack("<I", 200) + data[111:])
    with pytest.raises(InputError, match="promises 200 points, but 300"):
        read_cloud(path)


@pytest.mark.parametrize("source_version", [(2, 1), (4, 1), (4, 6)])
@pytest.mark.parametrize("target_version", [(2, 1), (4, 6)])
def test_output_carries_the_targets_crs_in_the_form_that_its_version_needs(tmp_path, source_version, target_version):
    source = make_las(tmp_path / "in.las", *source_version, crs=32632)
    header = laspy.read(
        export(source, tmp_path / "out.laz", target=make_las(tmp_path / "t.las", *target_version, crs=2992), force=True)
    ).header
    assert header.parse_crs().to_epsg() == 2992
    assert (header.global_encoding.wkt, bool(header.vlrs.get("WktCoordinateSystemVlr"))) == (
        source_version[0] == 4,
    ) * 2
    assert laspy.read(export(source, tmp_path / "out.laz", target=np.eye(3))).header.parse_crs() is None
    assert read_cloud(export(source, tmp_path / "out.ply")).crs.to_epsg() == 32632


@pytest.mark.filterwarnings("ignore::dualreg_cy.InputWarning")
@pytest.mark.parametrize(
    ("keys", "units"),
    [
        ({3072: 26915, 3076: 9003}, (1200 / 3937,) * 2),
        ({3072: 26915, 4099: 9002}, (1, 0.3048)),
        ({3072: 32767, 3076: 9002}, (0.3048,) * 2),
        ({2048: 4269, 3072: 32767, 3075: 1, 3076: 9002, -3080: 0, -3082: 1, -3092: 2}, (0.3048,) * 2),
    ],
)
def test_geotiff_units_survive_conversion_to_wkt_and_back(tmp_path, keys, units):
    path = make_las(tmp_path / "t.las", 2, 1, vlrs=geokeys({1024: 1} | keys, [-93, 500_000, 0.9996]))
    for version in ((2, 1), (4, 6), (2, 1)):
        assert read_cloud(path).metres_per_unit == pytest.approx(units)
        path = export(make_las(tmp_path / "in.las", *version), tmp_path / f"{path.stem}x.las", target=path, force=True)
    assert read_cloud(path).metres_per_unit == pytest.approx(units)


def test_external_waveforms_go_with_the_cloud(tmp_path):
    las = laspy.read(make_las(tmp_path / "in.las", 3, 4))
    las.header.global_encoding.waveform_data_packets_external = True
    las.write(tmp_path / "in.las")
    (tmp_path / "in.wdp").write_bytes(b"samples")
    export(tmp_path / "in.las", tmp_path / "out.laz", FAR)
    assert (tmp_path / "out.wdp").read_bytes() == b"samples"


def test_merging_different_formats_keeps_every_field(tmp_path):
    paths = [make_las(tmp_path / "a.las", 2, 3), make_las(tmp_path / "b.las", 4, 6, seed=1, extras=[("height", "i2")])]
    write_cloud([placed_scan(path, None, FAR) for path in paths], tmp_path / "all.laz", None, merged=True)
    merged, (a, b) = laspy.read(tmp_path / "all.laz"), map(laspy.read, paths)
    assert list(merged.point_source_id) == [1] * 300 + [2] * 300
    assert list(merged.original_point_source_id) == [*a.point_source_id, *b.point_source_id]
    assert np.abs(merged.xyz - move(np.r_[a.xyz, b.xyz], FAR)).max() < 0.00026
    for part, rows in ((a, slice(300)), (b, slice(300, None))):
        for name in set(part.point_format.dimension_names) - {"X", "Y", "Z", "point_source_id"}:
            np.testing.assert_array_equal(np.array(merged[name])[rows], part[name], name)


def test_never_writes_over_an_input(tmp_path):
    source, target = make_las(tmp_path / "in.las"), make_las(tmp_path / "t.las")
    (tmp_path / "soft.las").symlink_to(source)
    (tmp_path / "hard.las").hardlink_to(source)
    for output in (source, target, tmp_path / "soft.las", tmp_path / "hard.las"):
        with pytest.raises(InputError, match="would destroy"):
            export(source, output, FAR, target=target)


@pytest.mark.parametrize("ending", [".las", ".laz", ".ply"])
@pytest.mark.parametrize("killed", [False, True])
def test_a_full_disk_or_a_kill_leaves_the_old_output(tmp_path, ending, killed):
    source, output = make_las(tmp_path / "in.las", count=20_000), tmp_path / "out" / f"out{ending}"
    before = export(Cloud(np.eye(3)), output).read_bytes()
    program = f"""if True:
        import resource, signal, sys
        from dualreg_cy.cli import main
        signal.signal(signal.SIGXFSZ, signal.{"SIG_DFL" if killed else "SIG_IGN"})
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000))
        sys.exit(main(["transform", *sys.argv[1:]]))
    """
    done = subprocess.run([sys.executable, "-B", "-c", program, source, output], capture_output=True, text=True)
    assert (done.returncode, output.read_bytes()) == (-signal.SIGXFSZ if killed else 2, before)
    left = [path for path in output.parent.iterdir() if path.name not in (output.name, ".dualreg")]
    assert len(left) == killed
    if killed:
        export(Cloud(np.eye(3)), output)
        assert not left[0].exists()
    else:
        assert output.name in done.stderr
        assert os.strerror(errno.EFBIG) in done.stderr or "disk full" in done.stderr
