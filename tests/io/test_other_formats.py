"""PLY, PCD, E57, PTX, text and matrices, on files that the tests make."""

import struct

import laspy
import lzf
import numpy as np
import plyfile
import pye57
import pytest

from dualreg_cy import InputError, InputWarning, export, read_cloud
from dualreg_cy.core.geometry import move
from dualreg_cy.io.matrix import read_matrix
from tests.support import loaded as load
from tests.support import motion

POINTS = np.array([[494428.61, 4877455.58, 131.5], [494392.76, 4877472.6, -6.25], [494400.0, 4877460.12, 0.75]])
POSE = motion(3, 1000)


def table(rows=POINTS, delimiter=",", decimal="."):
    return "".join(delimiter.join(repr(value).replace(".", decimal) for value in row) + "\n" for row in rows.tolist())


TEXTS = {
    "blanks": table(delimiter="  "),
    "decimal commas": "X;Y;Z\n" + table(delimiter=";", decimal=","),
    "tabs and decimal commas": table(delimiter="\t", decimal=","),
    "blanks and decimal commas": table(delimiter=" ", decimal=","),
    "title and blank rows": 'Süd, 3 points, 2026\n\n"X","Y","Z"\n' + table().replace("\n", "\n,,\n\n"),
    "column order and units": "Height (m),Northing [m],Easting\n" + table(POINTS[:, ::-1]),
    "point names": "Name,X,Y,Z\n" + "".join(f'"P, {i}",{line}\n' for i, line in enumerate(table().split())),
    "grouped digits": "X;Y;Z\n494.428,61;4.877.455,58;131,5\n494.392,76;4.877.472,6;-6,25\n494.400;4.877.460,12;0,75",
    "trailing separators": table().replace("\n", ",\n"),
    "comments and counts": "//X,Y,Z\n2\n" + table(POINTS[:2]) + "# next\n1\n" + table(POINTS[2:]),
}


@pytest.mark.parametrize(
    ("encoding", "newline"),
    [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-16-be", "\n"), ("cp1252", "\r")],
)
@pytest.mark.parametrize("kind", TEXTS)
def test_text_as_people_save_it(tmp_path, kind, encoding, newline):
    (tmp_path / "cloud.LAZ").write_text(TEXTS[kind], encoding, newline=newline)  # the ending misleads
    assert np.array_equal(read_cloud(tmp_path / "cloud.LAZ").points, POINTS)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("X,Y,Z\n1,2,3\n4,five,6\n", "line 3: expected a number for Y"),
        ("1 2 3\n4 5 6\n7 8", "line 3: expected 3 values, found 2"),
        ("X,Y,Z\n1,5,2,5,3,5\n", "names 3 columns, but a row below has 6"),
        ("1,10.5,20.5,3.5\n2,11.5,21.5,3.5\n3,12.5,22.5,3.5\n", "order of the coordinates is ambiguous"),
        ("5\n1 2 3\n4 5 6\n", "promises 5 points, but 2"),
        ("X,Y,Z\n1,2,3\n#DIV/0!,5,6\n", "line 3: expected a number for X"),
        ("FIELDS x y z\nDATA\0ascii\n", "unknown PCD encoding"),  # found by fuzzing
        ("1 2\n3 4\n", "only 2 columns"),
        ("X,Y,Z\n1,2,3\n" + "9" * 1_100_000, "line 3: it is longer than"),
        (
            "ply\nformat binary_little_endian 1.0\nelement vertex 99999999999\n"
            "property float x\nproperty float y\nproperty float z\nend_header\n",
            "99999999999 points, but 0",
        ),
        ("FIELDS x y z\nSIZE 4 4 4\nTYPE F F F\nPOINTS 99999999999\nDATA binary_compressed\n", "99999999999"),
    ],
    ids=lambda value: value[:20],
)
def test_what_is_wrong_is_named(tmp_path, text, message):
    (tmp_path / "cloud.txt").write_text(text)
    with pytest.raises(InputError, match=rf"cloud\.txt.*{message}"):
        read_cloud(tmp_path / "cloud.txt")


def test_text_fields_reach_las(tmp_path):
    (tmp_path / "in.csv").write_text(
        "x,y,z,Intensity,R,G,B,Class,Code,Dip\n1,2,3,-2048,255,0,1,2,Zaun,0.1\n4,5,6,2047,0,9,0,6,Tür,\n"
    )
    las = laspy.read(export(tmp_path / "in.csv", tmp_path / "out.laz"))
    assert [list(las[name]) for name in ("intensity", "original_Intensity", "red", "classification")] == [
        [0, 65535],
        [-2048, 2047],
        [65535, 0],
        [2, 6],
    ]
    assert [bytes(code).rstrip(b"\0").decode() for code in las["Code"]] == ["Zaun", "Tür"]
    np.testing.assert_array_equal(las["Dip"], [0.1, np.nan])


@pytest.mark.parametrize("encoding", [{"text": True}, {"byte_order": "<"}, {"byte_order": ">"}])
@pytest.mark.parametrize("with_list", [False, True])
def test_ply_keeps_its_properties_and_faces(tmp_path, encoding, with_list):
    fields = [(name, "f4") for name in ("x", "y", "z", "nx", "ny", "nz")] + [
        ("red", "u1"),
        ("green", "u1"),
        ("blue", "u1"),
        ("label", "i4"),
    ]
    vertices = np.array(
        [(i, 2 * i, 0.5, 0, 0, 1, 255, i, 0, -i) + (([7] * i,) if with_list else ()) for i in range(4)],
        fields + [("views", "O")] * with_list,
    )
    faces = np.array([([0, 1, 2],), ([0, 1, 2, 3],)], [("vertex_indices", "O")])
    elements = [
        plyfile.PlyElement.describe(data, name)
        for data, name in ((faces, "before"), (vertices, "vertex"), (faces, "face"))
    ]
    if with_list and encoding.get("byte_order") == ">":
        pytest.skip("plyfile writes scalars beside lists in the wrong byte order")
    plyfile.PlyData(elements, comments=["kept"], **encoding).write(tmp_path / "in.ply")
    after = plyfile.PlyData.read(export(tmp_path / "in.ply", tmp_path / "out.ply", POSE))
    expected = move(np.array([[i, 2 * i, 0.5] for i in range(4)]), POSE)
    np.testing.assert_array_equal(np.column_stack([after["vertex"][axis] for axis in "xyz"]), expected)
    np.testing.assert_allclose([after["vertex"][name][0] for name in ("nx", "ny", "nz")], POSE[:3, 2], atol=1e-6)
    assert (list(after["vertex"]["label"]), "kept" in after.comments) == ([0, -1, -2, -3], True)
    assert all(
        [list(face) for face in after[name]["vertex_indices"]] == [[0, 1, 2], [0, 1, 2, 3]]
        for name in ("before", "face")
    )
    assert not with_list or list(after["vertex"]["views"][2]) == [7, 7]
    with pytest.warns(InputWarning, match="cannot hold the element"):
        las = laspy.read(export(tmp_path / "in.ply", tmp_path / "out.las", POSE))
    assert (list(las.green), list(las.label), las.NormalZ[0]) == (
        [0, 257, 514, 771],
        [0, -1, -2, -3],
        pytest.approx(POSE[2, 2]),
    )


def test_face_normals_are_not_left_behind_without_force(tmp_path):
    elements = {"vertex": "x,y,z", "face": "nx,ny,nz"}
    rows = [plyfile.PlyElement.describe(np.rec.fromarrays(POINTS.T, names=n), name) for name, n in elements.items()]
    plyfile.PlyData(rows).write(tmp_path / "in.ply")
    with pytest.raises(InputError, match=r"normals of 'face' would not follow.*--force"):
        export(tmp_path / "in.ply", tmp_path / "out.ply", POSE)
    assert np.array_equal(read_cloud(export(tmp_path / "in.ply", tmp_path / "out.ply")).points, POINTS)


def test_map_coordinates_declared_float(tmp_path):
    header = "\ufeffply \nformat ascii 1.0\ncomment Zürich\n\nelement vertex 3\n"
    header += "property float x\nproperty float y\nproperty float z\nend_header\n"
    (tmp_path / "a.ply").write_text(header + table(delimiter=" "))
    assert np.array_equal(read_cloud(tmp_path / "a.ply").points, POINTS)
    (tmp_path / "a.ply").write_bytes(
        header.replace("ascii", "binary_big_endian").encode() + POINTS.astype(">f4").tobytes()
    )
    with pytest.warns(InputWarning, match="rounded them to 0.5"):
        read_cloud(tmp_path / "a.ply")


@pytest.mark.parametrize("encoding", ["ascii", "binary", "binary_compressed"])
def test_pcd(tmp_path, encoding):
    rows = np.array([(*point, 0x102030) for point in [*POINTS, [np.nan] * 3]], "<f8,<f8,<f8,<u4")
    by_field = b"".join(rows[name].tobytes() for name in rows.dtype.names)
    packed = lzf.compress(by_field, 1000)
    bodies = {
        "ascii": "".join("{} {} {} {}\n".format(*row) for row in rows.tolist()).encode(),
        "binary": rows.tobytes(),
    }
    header = f"# .PCD\nVERSION 0.7\nFIELDS x y z rgb\nSIZE 8 8 8 4\nTYPE F F F U\nWIDTH 2\nHEIGHT 2\nDATA {encoding}\n"
    (tmp_path / "a.pcd").write_bytes(
        header.encode() + bodies.get(encoding, struct.pack("<II", len(packed), len(by_field)) + packed)
    )
    with pytest.warns(InputWarning, match="1 of its 4 rows"):
        las = laspy.read(export(tmp_path / "a.pcd", tmp_path / "a.las"))
    np.testing.assert_allclose(las.xyz, POINTS, rtol=0, atol=0.00025)
    assert [las[name][0] >> 8 for name in ("red", "green", "blue")] == [0x10, 0x20, 0x30]


def test_e57_scans_are_posed(tmp_path):
    local = np.array([[1.0, 0, 0], [0, 2, 0]])
    with pye57.E57(str(tmp_path / "a.e57"), "w") as file:
        for rotation in ([1.0, 0, 0, 0], [0.0, 0, 0, 1]):
            columns = dict(zip(("cartesianX", "cartesianY", "cartesianZ"), local.T, strict=True)) | {
                "intensity": np.array([0.25, 1])
            }
            file.write_scan_raw(columns, rotation=np.array(rotation), translation=POINTS[0])
    np.testing.assert_allclose(
        read_cloud(tmp_path / "a.e57").points, np.r_[local, -local] + POINTS[0], rtol=0, atol=1e-6
    )
    las = laspy.read(export(tmp_path / "a.e57", tmp_path / "a.laz"))
    assert (list(las.point_source_id), list(las.original_intensity)) == ([1, 1, 2, 2], [0.25, 1] * 2)
    (tmp_path / "cut.e57").write_bytes((tmp_path / "a.e57").read_bytes()[:-1500])
    with pytest.raises(InputError, match=r"cut\.e57.*truncated"):
        read_cloud(tmp_path / "cut.e57")


def test_ptx_is_posed_without_its_missing_returns(tmp_path):
    header = "2\n2\n" + table(POSE[:3, [3, 0, 1, 2]].T, " ") + table(POSE.T, " ")
    (tmp_path / "a.ptx").write_text(header + "0 0 0 0.5\n" + table(np.c_[POINTS, [1, 1, 1]], " "))
    cloud = read_cloud(tmp_path / "a.ptx")
    assert np.array_equal(cloud.points, move(POINTS, POSE))
    assert np.array_equal(cloud.sensor, POSE[:3, 3])
    stretched = header.replace(table(POSE.T, " "), table((POSE * [1, 1, 2, 1]).T, " "))
    (tmp_path / "a.ptx").write_text(stretched + "1 2 3\n" * 4)
    with pytest.raises(InputError, match="scan 1 shears, stretches or mirrors"):
        read_cloud(tmp_path / "a.ptx")


@pytest.mark.parametrize(
    "text",
    [
        table(POSE, " "),
        "Matrix, 4 by 4\n\n" + table(POSE, ";", ","),
        str(POSE.tolist()),
        np.array2string(POSE, precision=17),
        table(POSE.reshape(1, 16)),
    ],
    ids=range(5),
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_matrices(tmp_path, text, encoding):
    (tmp_path / "m.txt").write_text(text, encoding)
    np.testing.assert_allclose(read_matrix(tmp_path / "m.txt"), POSE, atol=1e-14)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table(POSE.T), "transposed"),
        (table(POSE[:2]), "found 2 rows"),
        (table(POSE[:, :3]), "line 1"),
        ('{"verdict": "doubtful", "transform": []}', "--force"),
    ],
    ids=range(4),
)
def test_bad_matrices(tmp_path, text, message):
    (tmp_path / "m.txt").write_text(text)
    with pytest.raises(InputError, match=rf"m\.txt.*{message}"):
        read_matrix(tmp_path / "m.txt")


def test_a_large_file_is_thinned_as_it_is_read(tmp_path, town_pair, monkeypatch):
    monkeypatch.setattr("dualreg_cy.io.las.reader.rows_per_chunk", lambda _: 5000)
    points = town_pair[0] + POINTS[0]
    loaded = load(export(points, tmp_path / "a.laz"), most=10_000)
    assert 2000 < len(loaded.points) <= 10_000
    assert loaded.weights.sum() == loaded.facts.count == len(points)
    np.testing.assert_allclose(np.average(loaded.points, 0, loaded.weights), points.mean(0), rtol=0, atol=1e-4)
