"""A scan in a merge is as it is in its own output."""

import laspy
import numpy as np
import pytest

from dualreg_cy import Cloud
from dualreg_cy.core.geometry import move
from dualreg_cy.io.crs.georeference import Georeference
from dualreg_cy.io.writing import write_cloud
from tests.io.makers import RGB, e57_file, las_file, ply_file, ply_rows, scattered, text_file
from tests.support import motion, placed_scan

POINTS = scattered()
RAMP = np.arange(60)
METRES = Georeference(metres_per_unit=(1.0, 1.0))


def merge(paths, ending=".las"):
    output = paths[0].with_name(f"all{ending}")
    return output, " ".join(
        write_cloud([placed_scan(path, None, np.eye(4)) for path in paths], output, METRES, merged=True)
    )


def meanings(path):
    """Each field's values, with NaN for no data, as another library reads them."""
    if path.suffix == ".ply":
        rows = ply_rows(path)
        return {name: rows[name].astype(float) for name in rows.dtype.names}
    las = laspy.read(path)
    found = {name: np.array(las[name], float) for name in ["x", "y", "z", *list(las.point_format.dimension_names)[3:]]}
    for record in las.header.vlrs.get("ExtraBytesVlr"):
        for described in record.extra_bytes_structs:
            if described.no_data is not None:
                found[described.format_name()][las.points.array[described.format_name()] == described.no_data] = np.nan
    return found


def random_scan(stem, rng):
    """A file, its unit, and the true brightness from 0 to 1 of its colour and its intensity."""
    kind, unit = rng.choice(["las", "ply", "e57", "csv", "pts"]), 1.0
    points, grey, echo = scattered(seed=rng.integers(99)), rng.integers(2, 256, 60) / 255, rng.uniform(0.2, 0.8, 60)
    extra = {str(rng.choice(["depth", "width"])): rng.integers(-9, 99, 60).astype(rng.choice(["i2", "f4"]))}
    path = stem.with_suffix(f".{kind}")
    if kind == "las":
        ((name, values),), crs = extra.items(), rng.choice([None, 2229])
        scale = {"scales": [0.5], "offsets": [-1.0]} if rng.random() < 0.5 else {}
        described = laspy.ExtraBytesParams(name, values.dtype, no_data=[4] if rng.random() < 0.5 else None, **scale)
        fields = dict.fromkeys(RGB, (grey * rng.choice([255, 65535])).round()) | {"intensity": (echo * 65535).round()}
        fields |= extra | {"classification": RAMP % 9}
        las_file(path, points, int(rng.choice([2, 3, 7, 8])), crs=crs, extras=[described], **fields)
        unit = 1200 / 3937 if crs else 1.0
    elif kind == "ply":
        colour = [(grey * 255).round().astype("u1"), (grey * 65535).round().astype("u2"), grey][rng.integers(3)]
        ply_file(path, points, **dict.fromkeys(RGB, colour), intensity=echo.astype("f4"), **extra)
    elif kind == "e57":
        full, (low, high) = rng.choice([255, 4095, 65535]), [(0, 1), (0, 2047), (-20, 10)][rng.integers(3)]
        fields = {f"color{name.title()}": (grey * full).round().astype(int) for name in RGB} | {"rowIndex": RAMP}
        fields["intensity"] = low + echo * (high - low)
        e57_file(path, (points, fields, {"intensity": (low, high), "color": (0, full)}))
    elif kind == "csv":
        header, unit = f"X (mm),Y (mm),Z (mm),intensity,R,G,B,{next(iter(extra))}", 0.001
        text_file(path, header, points * 1000, echo, *[(grey * 255).round()] * 3, *extra.values())
    else:
        text_file(path, "60", points, (echo * 4095 - 2048).round(), *[(grey * 255).round()] * 3, delimiter=" ")
    return path, unit, grey, echo


@pytest.mark.parametrize("ending", [".las", ".ply"])
@pytest.mark.parametrize("seed", range(25))
def test_random_mixes(tmp_path, seed, ending):
    rng = np.random.default_rng(seed)
    scans = [random_scan(tmp_path / f"scan{number}", rng) for number in range(rng.integers(2, 6))]
    placed = [
        placed_scan(path, None, motion(i) @ np.diag([unit] * 3 + [1])) for i, (path, unit, _, _) in enumerate(scans)
    ]
    write_cloud(placed, tmp_path / f"all{ending}", METRES, merged=True)
    merged = meanings(tmp_path / f"all{ending}")
    full = next(full for full in (255, 65535) if merged["red"].max() <= full)
    assert ending == ".las" or full == 255
    for number, (scan, (_, _, grey, echo)) in enumerate(zip(placed, scans, strict=True), 1):
        write_cloud([scan], tmp_path / f"own{ending}", METRES, merged=False)
        own = meanings(tmp_path / f"own{ending}")
        part = {name: values[merged["point_source_id"] == number] for name, values in merged.items()}
        np.testing.assert_allclose(part["red"] / full, grey, atol=0.002)
        if ending == ".las" or "original_intensity" in part:  # PLY is scaled only if the scans' ranges differ
            np.testing.assert_allclose(part["intensity"] / 65535, echo, atol=0.0002)
        if ending == ".ply" and np.isfinite(part.get("original_intensity", np.nan)).all():
            part["intensity"] = part["original_intensity"]
        # A file that is copied in its own format keeps its own depth of colour.
        for name in own.keys() - {"point_source_id", *(RGB if scan.scan.path.suffix == ending else ())}:
            np.testing.assert_allclose(part[name], own[name], 0, 0.0005 * (name in "xyz"), err_msg=name)
        for name in {"depth", "width", "rowIndex"} & merged.keys() - own.keys():
            assert np.isnan(part[name]).all()


def test_extra_bytes_keep_their_descriptor(tmp_path):
    echo = laspy.ExtraBytesParams("echo", "i2", "Echo width", np.array([1.0]), np.array([0.25]), [-4])
    paths = [las_file(tmp_path / f"{name}.las", POINTS, extras=[echo], echo=RAMP / 2) for name in "ab"]
    merged = laspy.read(merge([*paths, las_file(tmp_path / "c.las", POINTS)])[0])
    (kept,) = merged.header.vlrs.get("ExtraBytesVlr")[0].extra_bytes_structs
    assert (kept.description, *kept.scale, *kept.offset, *kept.no_data) == (b"Echo width", 0.25, 1, -4)
    assert merged.points.array["echo"].tolist() == [*(RAMP * 2 - 4)] * 2 + [-4] * 60
    assert merged.header.system_identifier == "MERGE"


def test_scan_angles_of_old_and_new_las_agree(tmp_path):
    paths = (
        las_file(tmp_path / "a.las", POINTS, scan_angle=-1500),
        las_file(tmp_path / "b.las", POINTS, 0, scan_angle_rank=-9),
    )
    assert set(laspy.read(merge(paths)[0]).scan_angle) == {-1500}


def test_one_scans_odd_field_does_not_spoil_anothers(tmp_path):
    odd = ply_file(tmp_path / "b.ply", POINTS, classification=RAMP * 100.0, code=RAMP * 1.0)
    (tmp_path / "c.csv").write_text("x,y,z,code\n1,2,3,kerb\n")
    output, said = merge([las_file(tmp_path / "a.las", POINTS, classification=6), tmp_path / "c.csv", odd])
    merged = laspy.read(output)
    assert (set(merged.classification[:60]), list(merged.original_classification[61:])) == ({6}, list(RAMP * 100))
    assert (list(merged.code[61:]), bytes(merged.code_2[60, :4]), "'code_2'" in said) == (list(RAMP), b"kerb", True)


@pytest.mark.parametrize(
    ("odd", "said"),
    [
        ({"vlrs": [laspy.VLR("Maker", 3, "", b"calibration")]}, "cannot hold the records of 'Maker'"),
        ({"fmt": 6}, "it has no colour"),
        ({}, None),
    ],
)
def test_what_cannot_be_kept_is_told(tmp_path, odd, said):
    usual = {"fmt": 7, "intensity": 50_000, "gps_time": 1000.0} | dict.fromkeys(RGB, 30_000)
    second = {name: value for name, value in (usual | odd).items() if name not in RGB or "fmt" not in odd}
    warnings = merge([las_file(tmp_path / "a.las", POINTS, **usual), las_file(tmp_path / "b.las", POINTS, **second)])[1]
    assert said in warnings if said else not warnings


def test_shallow_colour_and_week_seconds_make_way(tmp_path):
    first = las_file(tmp_path / "a.las", POINTS, 7, gps_time=4e8, bits=1, **dict.fromkeys(RGB, 99 * 257))
    output, said = merge([first, las_file(tmp_path / "b.las", POINTS, 7, gps_time=1000.0, **dict.fromkeys(RGB, 99))])
    merged = laspy.read(output)
    assert (said, set(merged.red), merged.header.global_encoding.gps_time_type) == ("", {99 * 257}, 1)
    assert (list(merged.gps_time[[0, 60]]), merged.gps_week_seconds[60]) == ([4e8, 0], 1000)


def test_clouds_in_memory_merge_and_warnings_show_no_folder(tmp_path):
    path = text_file(tmp_path / "a.csv", "", np.r_[POINTS, [[np.nan] * 3]])
    scans = [placed_scan(Cloud(POINTS), None, motion(1)), placed_scan(path, None, np.eye(4), name="day 1/a.csv")]
    said = write_cloud(scans, tmp_path / "all.copc.laz", METRES, merged=True)
    assert [warning.partition(":")[0] for warning in said] == ["day 1/a.csv", "all.copc.laz"]
    expected = np.r_[move(POINTS, motion(1)), POINTS]
    np.testing.assert_allclose(laspy.read(tmp_path / "all.copc.laz").xyz, expected, rtol=0, atol=0.0003)
