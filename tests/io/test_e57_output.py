"""What we write is read back through pye57's own reader, which shares no Python with ours."""

import warnings

import laspy
import numpy as np
import pytest
from pye57 import E57, libe57
from pyproj import CRS, Transformer

from dualreg_cy import Cloud, InputError, InputWarning, export, read_cloud
from dualreg_cy.core.geometry import move
from dualreg_cy.io.conversion.convert import Source
from dualreg_cy.io.crs.georeference import Georeference
from dualreg_cy.io.e57.convert import convert_scans
from dualreg_cy.io.e57.tree import children, created, pose_of, put, put_pose
from dualreg_cy.io.reading import open_cloud, open_scan
from dualreg_cy.io.writing import write_cloud
from tests.io.makers import e57_file, las_file, no_warning, ply_file, scattered, text_file
from tests.support import DATA, motion, needs_data, placed_scan

METRIC = Georeference.from_crs(CRS(25832))
RAMP = np.arange(60)
FAR = motion(1, 5e6)


def scans_of(path):
    """Each scan's header, its pose, and its fields as doubles."""
    found = []
    with E57(str(path)) as file:
        for number in range(file.scan_count):
            header, pose = file.get_header(number), np.eye(4)
            pose[:3, :3], pose[:3, 3] = header.rotation_matrix, header.translation
            arrays, buffers = np.empty((len(header.point_fields), header.point_count)), libe57.VectorSourceDestBuffer()
            for name, array in zip(header.point_fields, arrays, strict=True):
                buffers.append(libe57.SourceDestBuffer(file.image_file, name, array, len(array), True, True))
            reader = header.points.reader(buffers)
            reader.read()
            reader.close()
            found.append((described(header.node), pose, dict(zip(header.point_fields, arrays, strict=True))))
    return found


def described(node):
    if isinstance(node, libe57.StructureNode | libe57.VectorNode):
        return {child.elementName(): described(child) for child in children(node)}
    if isinstance(node, libe57.BlobNode):
        return bytes(node.read_buffer())
    if isinstance(node, libe57.CompressedVectorNode):
        return node.childCount()
    return node.scaledValue() if isinstance(node, libe57.ScaledIntegerNode) else node.value()


def root_of(path):
    with E57(str(path)) as file:
        return described(file.root)


def xyz(fields):
    return np.column_stack([fields[f"cartesian{axis}"] for axis in "XYZ"])


def test_a_merge_holds_each_station_in_its_own_frame_with_its_pose(tmp_path, monkeypatch):
    monkeypatch.setattr("dualreg_cy.io.limits.CHUNK_POINTS", 25)
    numbers, poses = np.arange(60, dtype=np.int32), [FAR, motion(2, 5e6)]
    colours = {"red": numbers * 1000, "green": numbers, "blue": 65535 - numbers}
    first = las_file(tmp_path / "z.laz", scattered(), 7, intensity=numbers * 9, classification=numbers % 3, **colours)
    second = ply_file(tmp_path / "a.ply", scattered(seed=1), row=numbers // 6, column=numbers % 6)
    placed = [placed_scan(path, None, pose) for path, pose in zip((first, second), poses, strict=True)]
    assert write_cloud(placed, tmp_path / "site.e57", METRIC, merged=True) == []
    headers, found, fields = zip(*scans_of(tmp_path / "site.e57"), strict=True)
    assert [header["name"] for header in headers] == ["z", "a"]
    np.testing.assert_allclose(found, poses, rtol=0, atol=1e-12)
    np.testing.assert_allclose([xyz(one) for one in fields], [scattered(), scattered(seed=1)], rtol=0, atol=1e-9)
    kept = {"colorRed": numbers * 1000, "intensity": numbers * 9, "dualreg:classification": numbers % 3}
    assert all((fields[0][name] == values).all() for name, values in kept.items())
    assert headers[0]["colorLimits"]["colorBlueMaximum"] == headers[0]["intensityLimits"]["intensityMaximum"] == 65535
    assert (fields[1]["rowIndex"] * 6 + fields[1]["columnIndex"] == numbers).all()
    assert CRS(root_of(tmp_path / "site.e57")["coordinateMetadata"]).to_epsg() == 25832


def test_fields_and_map_coordinates_come_back_from_e57(tmp_path):
    points, rng = scattered() + np.array([5e5, 5.4e6, 300]), np.random.default_rng(0)
    fields = {"gps_time": rng.uniform(0, 1e9, 60), "red": np.arange(60) * 257, "serial": np.arange(60) + 2**60}
    source = las_file(
        tmp_path / "in.laz", points, 7, crs=25832, extras=[laspy.ExtraBytesParams("serial", "i8")], **fields
    )
    with no_warning():
        back = laspy.read(export(export(source, tmp_path / "mid.e57", motion(3)), tmp_path / "back.laz"))
    np.testing.assert_allclose(back.xyz, move(points, motion(3)), rtol=0, atol=3e-4)
    assert all((back[name] == values).all() for name, values in fields.items())
    assert back.header.parse_crs().to_epsg() == 25832
    assert open_cloud(tmp_path / "mid.e57").sensors() == [None]  # the map's origin is no scanner


@pytest.mark.parametrize("kind", ["laz", "e57", "ptx"])
def test_map_coordinates_are_stored_about_an_origin_that_is_no_station(tmp_path, kind):
    points, source = scattered() + np.array([412_000, 5_610_000, 900]), tmp_path / f"in.{kind}"
    points[:35] = points[0].round()  # several at the median must not be taken for no returns
    if kind == "ptx":
        text_file(
            source, "60\n1\n0 0 0\n1 0 0\n0 1 0\n0 0 1\n1 0 0 0\n0 1 0 0\n0 0 1 0\n0 0 0 1", points, delimiter=" "
        )
    else:
        las_file(source, points) if kind == "laz" else e57_file(source, (points, {"rowIndex": np.arange(60)}, {}))
    output = export(source, tmp_path / "out.e57", motion(2))
    ((_, pose, fields),) = scans_of(output)
    assert np.abs(xyz(fields)).max() < 50
    np.testing.assert_allclose(move(xyz(fields), pose), move(points, motion(2)), rtol=0, atol=1e-6)
    assert (len(read_cloud(output)), read_cloud(output).sensor) == (60, None)


def test_a_stray_at_the_maps_origin_costs_no_precision(tmp_path):
    points = np.r_[scattered() + np.array([412_000, 5_610_000, 90]), [[1, 1, 1]]]
    with no_warning():
        np.testing.assert_allclose(read_cloud(export(points, tmp_path / "a.e57")).points, points, rtol=0, atol=1e-8)


def test_a_known_station_becomes_the_pose(tmp_path):
    cloud = read_cloud(export(Cloud(scattered(), sensor=[3, 4, 1.5]), tmp_path / "out.e57", FAR))
    np.testing.assert_allclose([cloud.sensor, *cloud.points], move(np.r_[[[3, 4, 1.5]], scattered()], FAR), 0, 1e-4)


@pytest.mark.parametrize("by_way_of", [".e57", ".las"])
def test_index_bounds_start_at_zero_and_hold_every_index(tmp_path, by_way_of):
    source = e57_file(tmp_path / "in.e57", (scattered(), {"rowIndex": RAMP + 7, "columnIndex": RAMP // 6 + 90}, {}))
    ((header, _, fields),) = scans_of(export(export(source, tmp_path / f"mid{by_way_of}"), tmp_path / "out.e57"))
    assert header["indexBounds"] == {"rowMinimum": 0, "rowMaximum": 66, "columnMinimum": 0, "columnMaximum": 99}
    assert list(fields["rowIndex"]) == list(RAMP + 7)


@pytest.mark.parametrize("is_standard", [False, True])
def test_only_standard_gps_time_has_a_date(tmp_path, is_standard):
    times = RAMP / 8 + (4.1e8 if is_standard else 5000)
    output = export(las_file(tmp_path / "in.las", scattered(), gps_time=times, bits=is_standard), tmp_path / "out.e57")
    ((header, _, fields),) = scans_of(output)
    if is_standard:
        assert (header["acquisitionStart"]["dateTimeValue"], list(fields["timeStamp"])) == (1.41e9, list(RAMP / 8))
    else:
        assert "acquisitionStart" not in header
    back = laspy.read(export(output, tmp_path / "back.las"))
    assert (list(back.gps_time), back.header.global_encoding.gps_time_type) == (list(times), is_standard)


@pytest.mark.parametrize("raw", [RAMP * 60 - 2048, RAMP / 4 - 12.5])
def test_no_intensity_is_stored_below_zero_and_each_comes_back(tmp_path, raw):
    output = export(text_file(tmp_path / "in.csv", "x,y,z,intensity", scattered(), raw), tmp_path / "out.e57")
    with E57(str(output)) as file:
        stored = file.read_scan_raw(0)["intensity"]
    assert (stored.min() >= 0, np.ptp(stored - raw)) == (True, 0)
    direct, back = (laspy.read(export(one, tmp_path / "back.las")) for one in (tmp_path / "in.csv", output))
    assert (list(back.intensity), list(back.original_intensity)) == (list(direct.intensity), list(raw))


@pytest.mark.parametrize("point_format", [1, 3, 7])
def test_fields_of_one_value_keep_no_reader_out(tmp_path, point_format):
    fields = {"return_number": 1, "number_of_returns": 1, "classification": 6, "point_source_id": 300, "gain": 0.5}
    extras = [laspy.ExtraBytesParams("gain", "f4")]
    source = las_file(tmp_path / "in.las", scattered(), point_format, extras=extras, intensity=RAMP, **fields)
    with E57(str(export(source, tmp_path / "out.e57"))) as file:
        assert list(file.read_scan_raw(0)["intensity"]) == list(RAMP)
    back = laspy.read(export(export(tmp_path / "out.e57", tmp_path / "copy.e57"), tmp_path / "back.las"))
    assert {name: set(np.asarray(back[name])) for name in fields} == {name: {one} for name, one in fields.items()}


def test_an_e57_with_a_crs_in_feet_needs_a_unit(tmp_path):
    with created(tmp_path / "in.e57", CRS(2263).to_wkt()) as image:
        convert_scans(
            Source(open_scan(placed_scan(scattered(), None, np.eye(4)).scan), None, np.eye(4)), "a", np.eye(4), image
        )
    with pytest.raises(InputError, match="--unit m or --unit us-ft"):
        read_cloud(tmp_path / "in.e57")
    sizes = [
        read_cloud(tmp_path / "in.e57", unit=unit).crs.axis_info[0].unit_conversion_factor for unit in ("m", "us-ft")
    ]
    assert sizes == pytest.approx([1, 1200 / 3937])


def test_ptx_keeps_its_grid_and_its_station(tmp_path):
    rows, own = np.column_stack([scattered(6), np.full(6, 0.5)]), motion(4, 10)
    rows[1] = 0
    table = [[3], [2], own[:3, 3], *own[:3, :3].T, *own.T, *rows]
    (tmp_path / "in.ptx").write_text("".join(" ".join(f"{value:.17g}" for value in row) + "\n" for row in table))
    assert write_cloud([placed_scan(tmp_path / "in.ptx", None, FAR)], tmp_path / "out.e57", METRIC, merged=False) == []
    ((_, pose, fields),) = scans_of(tmp_path / "out.e57")
    np.testing.assert_allclose(pose, FAR @ own, rtol=0, atol=1e-8)
    np.testing.assert_allclose(xyz(fields), np.delete(rows, 1, axis=0)[:, :3], rtol=0, atol=1e-9)
    assert (fields["rowIndex"].tolist(), fields["columnIndex"].tolist()) == ([0, 0, 1, 0, 1], [0, 1, 1, 2, 2])
    np.testing.assert_allclose(open_cloud(tmp_path / "out.e57").sensors()[0], pose[:3, 3])


def test_feet_become_metres_and_stay_at_the_same_place_on_earth(tmp_path):
    feet, points = CRS("EPSG:2263+6360"), scattered() + np.array([990_000, 200_000, 30])
    with pytest.warns(InputWarning, match="always in metres.*converted from US survey foot"):
        export(Cloud(points, crs=feet), tmp_path / "out.e57")
    with no_warning():
        back = read_cloud(tmp_path / "out.e57")
    assert back.metres_per_unit == (1, 1)
    np.testing.assert_allclose(back.points, points * 1200 / 3937, rtol=0, atol=1e-4)
    there = Transformer.from_crs(back.crs, feet, always_xy=True).transform(*back.points.T)
    np.testing.assert_allclose(np.transpose(there), points, rtol=0, atol=1e-3)


def test_no_unit_means_metres_and_degrees_are_refused(tmp_path):
    with no_warning():
        export(scattered(), tmp_path / "bare.e57")
    with pytest.raises(InputError, match="in degrees"):
        export(Cloud(scattered(), crs=4326), tmp_path / "degrees.e57")
    assert [path.name for path in tmp_path.glob("[!.]*")] == ["bare.e57"]


@pytest.fixture
def with_images(tmp_path, monkeypatch):
    """Two scans, a posed image of the second, an image of neither, and a vendor's note."""
    close = E57.close

    def add_and_close(file):
        if not file.image_file.isOpen():
            return
        file.image_file.extensionsAdd("acme", "urn:acme")
        put(file.root, {"acme:job": "bridge"})
        put(file.data3d[1], {"sensorVendor": "Acme", "acme:tilt": 0.25})
        put_pose(file.data3d[1], motion(5, 10))
        for owner in ({"associatedData3DGuid": "scan 1"}, {}):
            file.root["images2D"].append(image := libe57.StructureNode(file.image_file))
            put(image, {"guid": f"image {len(owner)}", **owner, "pinholeRepresentation": {"imageWidth": 4}})
            put_pose(image, motion(6, 10))
            image["pinholeRepresentation"].set("jpegImage", blob := libe57.BlobNode(file.image_file, 3000))
            blob.write(np.arange(3000).astype(np.uint8), 0, 3000)
        close(file)

    with monkeypatch.context() as patch:
        patch.setattr(E57, "close", add_and_close)
        fields = {"rowIndex": np.arange(60), "cartesianInvalidState": np.arange(60) % 2}
        return e57_file(tmp_path / "in.e57", (scattered(), fields, {}), (scattered(seed=1), fields, {}))


def test_from_e57_to_e57_only_the_poses_change(with_images, tmp_path):
    with no_warning():
        output = export(with_images, tmp_path / "out.e57", FAR)
    before, after = root_of(with_images), root_of(output)
    assert after["acme:job"] == "bridge"
    for kind in ("data3D", "images2D"):
        for number, old in before[kind].items():
            assert after[kind][number] | {"pose": 0} == after[kind][number] | old | {"pose": 0}
    (_, _, first), (_, pose, second) = scans_of(output)
    np.testing.assert_allclose(pose, FAR @ motion(5, 10), rtol=0, atol=1e-8)
    assert (xyz(first) == scattered()).all()
    assert second["cartesianInvalidState"].sum() == 30
    with E57(str(output)) as file:
        np.testing.assert_allclose(pose_of(file.root["images2D"][0]), FAR @ motion(6, 10), rtol=0, atol=1e-8)


def test_images_follow_their_scan_and_one_with_no_scan_is_named(with_images, tmp_path):
    notes = write_cloud(
        [placed_scan(with_images, 1, FAR), placed_scan(with_images, 1, motion(2))],
        tmp_path / "m.e57",
        METRIC,
        merged=True,
    )
    assert notes[0] == "in.e57: its E57 output lacks the images that belong to no scan; keep the original"
    root = root_of(tmp_path / "m.e57")
    guids = [scan["guid"] for scan in root["data3D"].values()]
    assert [image["associatedData3DGuid"] for image in root["images2D"].values()] == guids
    assert len(set(guids)) == 2


@pytest.mark.parametrize("scale", [1.0004, 1 + 5e-6])
def test_a_grid_scale_is_applied_to_the_points_and_the_images_stay(with_images, tmp_path, scale):
    on_grid = np.diag([scale, scale, 1, 1]) @ motion(7)
    with warnings.catch_warnings(record=True, action="always") as caught:
        output = export(with_images, tmp_path / "out.e57", on_grid)
    assert scale < 1.0001 or "applied to the points" in str(caught[0].message)
    np.testing.assert_allclose(read_cloud(output).points, move(read_cloud(with_images).points, on_grid), 0, 2e-4)
    assert len(root_of(output)["images2D"]) == 2


def test_a_damaged_input_leaves_the_old_output(tmp_path):
    source = e57_file(tmp_path / "in.e57", (scattered(9000), {}, {}))
    content = bytearray(source.read_bytes())
    content[100_000] ^= 0xFF
    source.write_bytes(content)
    (tmp_path / "out.e57").write_text("old")
    with pytest.raises(InputError, match=r"in\.e57: the E57 file is truncated or damaged"):
        export(source, tmp_path / "out.e57", FAR)
    assert {path.name for path in tmp_path.iterdir()} == {"in.e57", "out.e57"}
    assert (tmp_path / "out.e57").read_text() == "old"


@needs_data
@pytest.mark.filterwarnings("ignore::dualreg_cy.InputWarning")
@pytest.mark.parametrize("scale", [1, 1.001])
def test_real_e57_files_are_carried_over(tmp_path, scale):
    matrix, count = np.diag([scale, scale, 1, 1]) @ motion(8, 100), 0
    for path in sorted((DATA / "formats/e57").glob("*.e57")):
        try:
            before = read_cloud(path)
        except InputError:
            continue
        after, count = read_cloud(export(path, tmp_path / path.name, matrix)), count + 1
        np.testing.assert_allclose(after.points, move(before.points, matrix), rtol=0, atol=1e-6, err_msg=path.name)
        images = [root_of(one).get("images2D", {}) for one in (path, tmp_path / path.name)]
        assert [[image | {"pose": 0} for image in own.values()] for own in images[1:]] == [
            [image | {"pose": 0} for image in images[0].values()]
        ]
    assert count > 10
