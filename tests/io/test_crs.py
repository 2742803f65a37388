"""Units and reference systems: read from every record, written whole, and compared."""

import laspy
import numpy as np
import pytest
from pyproj import CRS, Transformer

from dualreg_cy import Cloud, InputError, InputWarning, export, read_cloud
from dualreg_cy.io.crs.comparison import heights_differ
from dualreg_cy.io.crs.georeference import Georeference
from dualreg_cy.io.crs.grid_scale import grid_scale, stretch_objection
from dualreg_cy.io.crs.stated import stated_georeference, with_unit
from dualreg_cy.io.reading import open_cloud
from tests.io.las_checks import raw_records
from tests.io.makers import e57_file, geokeys, las_file, no_warning, ply_file, scattered, text_file
from tests.support import loaded as load

POINTS = scattered()
DEGREES = POINTS * [1e-5, 1e-5, 20] + np.array([-71.123456789, 42.987654321, 500])
WKT_BIT = 16
US_FOOT = 1200 / 3937


def frame(code):
    return Georeference.from_crs(CRS(code))


def record(kind, code):
    crs = CRS(code)
    user, number, text = {
        "wkt": ("LASF_Projection", 2112, crs.to_wkt("WKT1_GDAL")),
        "wkt2": ("LASF_Projection", 4224, crs.to_wkt()),
        "projjson": ("PDAL", 4225, crs.to_json()),
    }[kind]
    return laspy.VLR(user, number, "", text.encode() + b"\0")


@pytest.mark.parametrize("kind", ["wkt2", "projjson"])
def test_a_crs_in_a_newer_record_is_read_and_replaced(tmp_path, kind):
    source = las_file(tmp_path / "a.las", POINTS, vlrs=[record(kind, 2229)], bits=WKT_BIT)
    with no_warning():
        assert read_cloud(source).crs.to_epsg() == 2229
    output = export(source, tmp_path / "b.las", target=Cloud(POINTS, crs=32633), force=True)
    assert (b"2229" in b"".join(raw_records(output)), read_cloud(output).crs.to_epsg()) == (False, 32633)


@pytest.mark.parametrize(
    ("kinds", "bits", "told"),
    [
        ({"wkt": 32610}, 0, 26910),
        ({"wkt": 32610}, WKT_BIT, 32610),
        ({"wkt": 26910, "projjson": 32611}, WKT_BIT, 32611),
        ({"projjson": 32611, "wkt2": 32612}, 0, 32612),
    ],
)
def test_records_that_disagree(tmp_path, kinds, bits, told):
    vlrs = geokeys({1024: 1, 3072: 26910}) + [record(*pair) for pair in kinds.items()]
    source = las_file(tmp_path / "a.las", POINTS, 1, minor=4, vlrs=vlrs, bits=bits)
    for refused in (read_cloud, load, lambda path: export(POINTS, tmp_path / "b.las", target=path)):
        with pytest.raises(InputError, match=r"its CRS is .* but .*transform.*--crs"):
            refused(source)
    with pytest.raises(InputError, match=r"a\.las: its CRS is"):
        export(source, tmp_path / "b.las")
    output = export(source, tmp_path / "b.las", target=Cloud(POINTS, crs=told), force=True)
    assert stated_georeference(open_cloud(source).georeference, "a", told) == frame(told)
    with no_warning():
        assert read_cloud(output).crs.to_epsg() == laspy.read(output).header.parse_crs().to_epsg() == told


def test_one_system_in_two_spellings_is_no_disagreement(tmp_path):
    esri = laspy.VLR("LASF_Projection", 2112, "", CRS(2229).to_wkt("WKT1_ESRI").encode())
    with no_warning():
        read_cloud(las_file(tmp_path / "a.las", POINTS, 1, vlrs=[*geokeys({1024: 1, 3072: 2229}), esri]))


@pytest.mark.filterwarnings("ignore:.*no EPSG code")
def test_a_system_without_a_code_survives_old_las(tmp_path):
    own = CRS("+proj=tmerc +lon_0=10.5 +k=1 +x_0=1000 +ellps=GRS80")
    source = las_file(tmp_path / "a.las", POINTS, 1)
    first = export(source, tmp_path / "b.las", target=Cloud(POINTS, crs=own))
    second = export(source, tmp_path / "c.las", target=first)
    assert read_cloud(first).crs.equals(own)
    assert read_cloud(second).crs.equals(own)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({1024: 1, 3072: 26915, 4096: 5103}, "EPSG:26915+5703"),
        ({1024: 1, 3072: 2229, 4096: 5103}, "EPSG:2229+6360"),
        ({1024: 1, 3072: 26915, 4096: 32767, 4098: 5103, 4099: 9003}, "EPSG:26915+6360"),
        ({1024: 2, 2048: 4269, 4096: 5703}, "EPSG:4269+5703"),
        ({1024: 3, 2048: 4978}, "EPSG:4978"),
        ({1024: 3, 2048: 4326}, "EPSG:4978"),
    ],
)
def test_keys_reach_las_14_and_come_back(tmp_path, keys, expected):
    target = las_file(tmp_path / "t.las", POINTS, 1, vlrs=geokeys(keys))
    with no_warning():
        new = export(DEGREES, tmp_path / "new.las", target=target, force=True)
        old = export(las_file(tmp_path / "a.las", DEGREES, 1), tmp_path / "old.las", target=new, force=True)
    for crs in (laspy.read(new).header.parse_crs(), read_cloud(old).crs):
        assert crs.equals(CRS(expected), ignore_axis_order=True)


@pytest.mark.parametrize("ending", [".las", ".ply"])
@pytest.mark.parametrize(
    ("keys", "said"),
    [({1024: 1, 2048: 4269, 3072: 32767, 3075: 3}, "user-defined CRS"), ({1024: 1, 3072: 26915, 4096: 5030}, "5030")],
)
def test_keys_with_no_wkt_form_are_told(tmp_path, keys, said, ending):
    with pytest.warns(InputWarning, match=said):
        export(
            POINTS,
            tmp_path / f"a{ending}",
            target=las_file(tmp_path / "t.las", POINTS, 1, vlrs=geokeys(keys)),
            force=True,
        )


def test_e57_is_in_metres(tmp_path):
    cloud = read_cloud(e57_file(tmp_path / "a.e57", (POINTS, {}, {})))
    assert (cloud.metres_per_unit, cloud.crs) == ((1, 1), None)


@pytest.mark.parametrize("header", ["Lon,Lat,Height", "X,Y,Z"])
def test_degrees_keep_their_precision(tmp_path, header):
    output = export(text_file(tmp_path / "a.csv", header, DEGREES), tmp_path / "a.laz")
    assert (np.abs(laspy.read(output).xyz - DEGREES).max(axis=0) < [1e-9, 1e-9, 0.0003]).all()
    assert open_cloud(output).georeference.in_degrees == (header != "X,Y,Z")


def test_tall_las_in_degrees_keeps_its_precision(tmp_path):
    source, lift = las_file(tmp_path / "a.las", DEGREES, crs=4326, steps=(1e-7, 1e-7, 0.01)), np.eye(4)
    lift[2, 3] = 1
    moved = laspy.read(export(source, tmp_path / "b.las", lift)).xyz
    assert np.abs(moved - laspy.read(source).xyz)[:, :2].max() < 1e-9


def test_a_long_crs_fits_short_ply_lines(tmp_path):
    crs = CRS(CRS("EPSG:2263+6360").to_wkt().replace("Long Island", "Île | 100%41"))
    first = export(Cloud(POINTS, crs=crs), tmp_path / "a.ply")
    second = export(first, tmp_path / "b.ply")
    assert max(map(len, second.read_bytes().partition(b"end_header")[0].splitlines())) < 256
    assert (read_cloud(second).crs.name, read_cloud(second).crs.equals(crs)) == (crs.name, True)


def test_a_ply_whose_crs_has_lost_a_line_is_told(tmp_path):
    with pytest.warns(InputWarning, match="cannot be parsed"):
        assert read_cloud(ply_file(tmp_path / "a.ply", POINTS, ['crs_part |PROJCS["a",|'])).crs is None


def test_a_ply_with_its_crs_on_one_line_still_reads(tmp_path):
    crs, matrix = CRS("EPSG:2263+6360"), f"dualreg transform {np.eye(4).tolist()}"
    source = ply_file(tmp_path / "a.ply", POINTS, [matrix, f"crs {crs.to_wkt('WKT1_GDAL')}"])
    output = export(source, tmp_path / "b.ply")
    header = output.read_bytes().partition(b"end_header")[0].decode()
    assert (header.count(f"comment {matrix}\n"), max(map(len, header.splitlines())) < 256) == (2, True)
    assert all(read_cloud(path).crs.equals(crs) for path in (source, output))


@pytest.mark.parametrize(
    ("code", "place", "scale", "objects"),
    [
        ("EPSG:32632", (9, 50), 0.9996, False),
        ("EPSG:2229+6360", (-118, 34.0333333), 1.0, False),  # on a standard parallel, in feet
        ("EPSG:27572", (2.3372, 46.8), 0.99987742, False),  # its angles are in grads
        ("EPSG:3857", (10, 60), 1.99833, True),  # (1 − e² sin²φ)^1.5 / ((1 − e²) cos φ), along the meridian
        ("EPSG:3857", (10, 0), 1.00674, True),
    ],
)
def test_grid_scale(code, place, scale, objects):
    position = np.array([*Transformer.from_crs(4326, CRS(code).to_2d(), always_xy=True).transform(*place), 0])
    assert grid_scale(frame(code), position) == pytest.approx(scale, rel=2e-5)
    assert bool(stretch_objection(frame(code), position)) == objects


def test_no_grid_has_no_scale():
    frames = [Georeference(), frame(4978), frame(4326), frame('LOCAL_CS["site",UNIT["metre",1]]')]
    assert [grid_scale(one, np.zeros(3)) for one in frames] == [None] * 4
    assert grid_scale(frame(32632), np.array([1e12, 0, 0])) is None


@pytest.mark.parametrize(
    ("first", "second", "differ"),
    [
        ("EPSG:27700+5701", "EPSG:27700+5732", True),
        ("EPSG:26915+5703", "EPSG:26915+6360", False),
        ("EPSG:26915+5703", "EPSG:26915", False),
        ("EPSG:26915+5703", CRS(26915).to_3d(), True),
        ("EPSG:26915+5703", CRS("EPSG:26915+5703").to_wkt("WKT1_ESRI"), False),
    ],
    ids=range(5),
)
def test_height_systems(first, second, differ):
    assert heights_differ(frame(first), frame(second)) == heights_differ(frame(second), frame(first)) == differ


@pytest.mark.parametrize(
    ("crs", "place", "said"),
    [
        (25833, (-32_000, 6_730_000, 0), None),  # Bergen, ten degrees west of its zone's meridian
        (31467, (3_500_000, 5_400_000, 0), None),  # its official order is north first
        (2053, (50_000, 2_900_000, 0), None),  # west and south are right-handed
        (5513, (1_045_000, 740_000, 0), None),
        (4978, (4_100_000, 600_000, 4_830_000), None),
        (32632, (1000, 5000, 0), "outside the area"),
        ("EPSG:25832+7837", (5_400_000, 500_000, 0), "axes swapped"),
        (CRS(2056).to_wkt("WKT1_GDAL"), (600_000, 200_000, 0), "outside the area"),
        (2229, (1_950_000, 550_000, 0), "outside the area"),  # metres
        (5513, (740_000, 1_045_000, 0), "left-handed"),
        ("EPSG:25832+5715", (500_000, 5_400_000, 0), "points down"),
        (4978, (500_000, 5_400_000, 0), "outside the area"),
        (4326, (500_000, 5_400_000, 0), "outside the area"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_stated_system_must_hold_the_coordinates(crs, place, said):
    assert stated_georeference(Georeference(), "a", crs, where=place, force=bool(said)) == frame(crs)
    if said:
        with pytest.raises(InputError, match=f"{said}.*--crs"):
            stated_georeference(Georeference(), "a", crs, where=place)


def test_a_stated_frame_only_fills_gaps():
    bare, feet, mapped = Georeference(), Georeference(metres_per_unit=(0.3048, 0.3048)), frame(25833)
    assert with_unit(bare, "us-ft") == Georeference(metres_per_unit=(US_FOOT, US_FOOT))
    assert with_unit(feet, "mm") == feet
    assert stated_georeference(with_unit(mapped, "ft"), "a", "EPSG:25833") == mapped
    assert stated_georeference(mapped, "a", "EPSG:2229", force=True) == frame(2229)
    assert stated_georeference(mapped, "a", "EPSG:25833+7837") == frame("EPSG:25833+7837")
    assert stated_georeference(bare, "a", "EPSG:2229") == stated_georeference(feet, "a", 2229) == frame(2229)
    for given, said in [
        ((feet, "a.csv", 25833), r"a\.csv: it is in foot, but the stated CRS is in metre"),
        ((mapped, "a", 25832), "it declares ETRS89 / UTM zone 33N, but --crs is"),
        ((with_unit(bare, "m"), "a", "EPSG:26918+6360"), "heights in US survey foot"),
        ((with_unit(bare, "mm"), "a", 25833), "millimetre"),
        ((Georeference(in_degrees=True), "a", 25833), "degrees"),
        ((bare, "a", "EPSG:0"), "crs"),
    ]:
        with pytest.raises(InputError, match=said):
            stated_georeference(*given)
    with pytest.raises(InputError, match="expected one of"):
        with_unit(bare, "yard")
