import numpy as np
import pytest

from dualreg_cy import InputError
from dualreg_cy.core.options import SurveyOptions
from dualreg_cy.core.scan_source import ScanSource
from dualreg_cy.survey.control.lists import read_control, read_picks
from dualreg_cy.survey.guidance import read_guidance

PLACES = [[500010.125, 5400020.25, 101.5], [500030.5, 5400005.75, 99.25], [500002.25, 5400040.5, 100.125]]


def listed(tmp_path, header, row, encoding="utf-8", names=("007", "8", "9")):
    rows = [row.format(name=name, e=e, n=n, h=h) for name, (e, n, h) in zip(names, PLACES, strict=True)]
    text = "\n".join([*filter(None, [header]), *rows]) + "\n"
    (tmp_path / "list.txt").write_text(text.replace(".", ",") if ";" in row else text, encoding)
    return tmp_path / "list.txt"


@pytest.mark.parametrize(
    ("header", "row", "order", "sigmas"),
    [
        ("Name,Easting,Northing,Height,Sigma", "{name},{e},{n},{h},0.003", "named", [0.003] * 3),
        ("Job: yard\nDate: 3 May\n\nPoint,Northing,Easting,Elevation,Code", "{name},{n},{e},{h},CP", "named", None),
        ("Punkt;Rechtswert;Hochwert;Höhe;Sigma (mm)", "{name};{e};{n};{h};3", "named", [0.003] * 3),
        ("ID\tE\tN\tH\tHRMS\tVRMS", "{name}\t{e}\t{n}\t{h}\t0.01\t0.02", "named", [0.01, 0.01, 0.02]),
        ("Aa,Bb,Cc,Dd", "{name},{e},{n},{h}", "unknown", None),
        ("Name,X,Y,Z", "{name},{e},{n},{h}", "lettered", None),
        ("", "  {name:>6}  {e:14.4f}  {n:14.4f}  {h:9.4f}  NAIL", "unknown", None),
        ("", "{name},{e},{n},{h},40", "unknown", None),
        ("", "{name},{e},{n},{h},0.003", "unknown", [0.003] * 3),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_lists_as_instruments_export_them(tmp_path, header, row, order, sigmas, encoding):
    found = read_control(listed(tmp_path, header, row, encoding))
    assert (found.names, found.places.tolist(), found.order) == (["007", "8", "9"], PLACES, order)
    np.testing.assert_allclose(found.sigmas, np.broadcast_to(sigmas or np.nan, (3, 3)))


@pytest.mark.parametrize(
    ("header", "row", "cause"),
    [
        ("Name,E,N,H", "A,{e},{n},{h}", "'A' is given to more than one point"),
        ("E,N,H", "{e},{n},{h}", "needs a name"),
        ("Name,E,N,H,Sigma", "{name},{e},{n},{h},-1", "expected a length for Sigma"),
        ("Name,Longitude,Latitude,Height", "{name},8.5,47.3,{h}", "degrees"),
        ("Point Id,Easting,Northing,Ellip. Height,Ortho. Height", "{name},{e},{n},148.5,{h}", "Z may be 'Ellip. H"),
        ("Point,Easting,Northing,Target Height,Lvl", "{name},{e},{n},1.55,{h}", "names no Z column"),
        ("Aa,Bb,Cc,Dd,Ee", "{name},{e},{n},1.55,{h}", "more than three of its columns"),
        ("", "{name},{e},{n},1.55,{h}", "more than three of its columns"),
        ("Name,E,N,H (mm)", "{name},{e},{n},{h}", "only some of its coordinates have a unit"),
        ("Units: feet\nName,E,N,H", "{name},{e},{n},{h}", "--unit us-ft.*--crs"),
        ("Name,E,N,H\n#1,1.5,2.5,3.5", "{name},{e},{n},{h}", "line 2: it may be a comment, or the point '#1'"),
    ],
)
def test_a_bad_list_names_its_file_and_the_cause(tmp_path, header, row, cause):
    with pytest.raises(InputError, match=rf"list\.txt.*{cause}"):
        read_control(listed(tmp_path, header, row))


@pytest.mark.parametrize(
    ("header", "row"), [("", "s1.laz,{name},{e},{n},{h}"), ("Point,Scan,X,Y,Z", "{name},s1.laz,{e},{n},{h}")]
)
def test_picks(tmp_path, header, row):
    found = read_picks(listed(tmp_path, header, row))
    assert (found.scans, found.names, found.places.tolist()) == (["s1.laz"] * 3, ["007", "8", "9"], PLACES)


@pytest.mark.parametrize("header", ["", "Scan,Name,X,Y,Z\n"])
def test_a_damaged_first_row_is_not_taken_for_a_title(tmp_path, header):
    (tmp_path / "picks.csv").write_text(header + "a,P1,#DIV/0!,2.5,3.5\na,P2,1.5,2.5,3.5\nb,P1,4.5,2.5,3.5\n")
    with pytest.raises(InputError, match=r"picks\.csv, line [12]: .*#DIV/0!"):
        read_picks(tmp_path / "picks.csv")


@pytest.mark.parametrize(
    ("unit", "told", "metres"),
    [
        ("ft", {"unit": "us-ft"}, 1200 / 3937),
        ("ft", {"unit": "ft"}, 0.3048),
        ("ft", {"unit": "ft", "crs": "EPSG:2229"}, 1200 / 3937),
        ("ift", {"unit": "us-ft"}, 0.3048),
        ("us-ft", {}, 1200 / 3937),
    ],
)
def test_far_from_the_origin_it_must_be_said_which_foot_is_meant(unit, told, metres, tmp_path):
    (path := tmp_path / "list.csv").write_text(f"Name,E ({unit}),N ({unit}),H ({unit})\nA,6481000.5,1840000.5,12.5\n")
    found = read_guidance(SurveyOptions(control=str(path), **told), [ScanSource("a.laz", tmp_path / "a.laz")], False)
    assert (found.control.metres_per_unit, found.warnings) == (pytest.approx((metres, metres), rel=1e-9), [])
    if unit == "ft":
        with pytest.raises(InputError, match=r"US survey feet or international; give --unit us-ft.*--crs"):
            read_control(path)
