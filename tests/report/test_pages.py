import json
import re
import shutil

import pytest
from pypdf import PdfReader

from dualreg_cy import export
from dualreg_cy.cli import main
from dualreg_cy.core.geometry import translation
from tests.report.large_survey import align_large_survey

A4_POINTS = (595, 842)
HOSTILE = '<img src=x onerror=alert(1)>&"{{7*7}}.laz'


def opened(page, path):
    requests, faults = [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: faults.append(message.text))
    page.on("pageerror", faults.append)
    page.goto(path.as_uri())
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
    assert (page.locator("img").count(), page.locator("script").count() <= 1, faults) == (0, True, [])
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    assert str(path.parents[1]) not in path.read_text()
    return faults


def in_view(page, locator):
    """On the screen, and not under the panel at its foot unless it is part of that."""
    return locator.evaluate("""node => {
        const box = node.getBoundingClientRect(), panel = document.getElementById("inspector");
        const foot = panel.contains(node) ? innerHeight : panel.getBoundingClientRect().top;
        const isInside = box.top >= 0 && box.bottom <= foot + 1 && box.left >= 0 && box.right <= innerWidth;
        return isInside && box.width + box.height > 0;
    }""")


def test_survey_page(page, survey, tmp_path):
    first, *rest = survey
    (folder := tmp_path / "my scans").mkdir()
    (folder / f"bad{HOSTILE}").touch()
    on_map = export(first, folder / HOSTILE, translation([500_000, 5_400_000, 0]), crs="EPSG:25832")
    scans = [str(on_map), str(folder), *map(str, rest)]
    assert main(["align", *scans, "-o", str(tmp_path / "out"), "--title", HOSTILE, "--crs", "EPSG:25832"]) == 1
    opened(page, tmp_path / "out/report.html")
    assert (page.title(), page.locator("h1").inner_text()) == (HOSTILE, HOSTILE)
    assert page.locator("#verdict strong").inner_text() == "5 of 6 scans placed"
    header = page.locator("header").inner_text()
    assert re.search(r"\d{4}-\d\d-\d\d.*UTM zone 32N \(EPSG:25832\).*metre", header, re.S)
    assert f"bad{HOSTILE} is not placed: bad{HOSTILE}: the file is empty" in page.locator("#advice").inner_text()
    assert HOSTILE in page.locator("#links").inner_text()
    parts = {".station": 5, "ellipse": 5, ".north": 1, "image": 1}
    assert {part: page.locator(f".plan {part}").count() for part in parts} == parts
    assert page.locator(".plan .tie").count() >= 5
    page.locator("#advice li").first.click()
    assert "unplaced" in page.locator("#inspector").inner_text()


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    """The page of 90 scans, and its one bad link as the page names it."""
    folder, names = tmp_path_factory.mktemp("large"), [f"s{number:02}.laz" for number in range(90)]
    names[44] = "<b>s3.laz"
    with pytest.MonkeyPatch.context() as patch:
        ends = align_large_survey(folder, patch, names, names[44], "--tolerance", "0.05")
    return folder / "out/report.html", " – ".join(ends)


def test_one_click_on_the_first_page_shows_the_bad_link_and_its_slice(page, large):
    path, name = large
    faults = opened(page, path)
    advice = page.locator("#summary #advice li").first
    assert name in advice.inner_text()
    advice.click()
    link = page.locator(".plan .tie.picked")
    assert link.text_content() == page.locator(".plan .tie").last.text_content() == f"{name}: dropped"
    assert in_view(page, link)
    assert link.bounding_box()["width"] + link.bounding_box()["height"] > 150
    assert sorted(page.locator(".plan .station.picked text:visible").all_text_contents()) == sorted(
        end.removesuffix(".laz") for end in name.split(" – ")
    )
    assert page.locator("#links tbody tr").first.get_attribute("class") == "picked"
    assert all(in_view(page, figure) for figure in page.locator("#inspector .panels").first.locator("svg").all())
    gaps = re.findall(r"([\d.]+) mm apart", page.locator("#inspector .panels").first.inner_text())
    assert max(map(float, gaps)) < 5  # as delivered, the scans fit
    assert "Level cut" in page.locator("#inspector .panels").last.inner_text()  # which shows a slip in plan
    page.keyboard.press("Escape")
    assert (page.locator(".picked").count(), page.locator("#inspector").is_hidden(), faults) == (0, True, [])


def test_the_plan_zooms_and_pans_and_the_tables_sort(page, large):
    faults = opened(page, large[0])
    station, bar = page.locator(".plan .station:has-text('s55') .spot"), page.locator(".plan .scale tspan")
    page.locator(".plan").scroll_into_view_if_needed()
    before = float(bar.text_content())
    for _ in range(2):
        page.get_by_label("Zoom in").click()
    assert float(bar.text_content()) < before
    start = station.bounding_box()
    page.mouse.move(start["x"] + 4, start["y"] + 4)
    page.mouse.down()
    page.mouse.move(start["x"] + 64, start["y"] + 34, steps=3)
    page.mouse.up()
    assert (station.bounding_box()["x"] - start["x"], page.locator(".picked").count()) == (pytest.approx(60, abs=1), 0)
    station.click()
    assert page.locator("#scans tr.picked th").inner_text() == "s55.laz"
    assert all("s55.laz" in row for row in page.locator("#links tr.picked").all_inner_texts() or [""])

    def sigmas():
        return [float(text.split()[0]) for text in page.locator("#scans tbody tr > :nth-child(4)").all_inner_texts()]

    assert sigmas() == sorted(sigmas(), reverse=True) != sorted(sigmas())
    page.keyboard.press("Escape")
    page.locator("#scans").get_by_role("button", name="Sigma").dblclick()
    assert (sigmas(), faults) == (sorted(sigmas()), [])


def test_without_a_script_the_advice_leads_to_the_slice_and_the_print_holds_every_table(page, large, tmp_path):
    path, name = large
    plain = page.context.browser.new_page(java_script_enabled=False)
    plain.goto(path.as_uri())
    plain.locator("#advice a").first.click()
    assert name in plain.locator(".slice:target h3").inner_text()
    page.goto(path.as_uri())
    rows = page.locator("table tr").all_inner_texts()
    report = json.loads(path.with_suffix(".json").read_text())
    assert len(rows) > len(report["scans"]) + len(report["links"])
    page.locator("#advice li").first.click()
    page.pdf(path=tmp_path / "report.pdf", prefer_css_page_size=True)
    sheets = PdfReader(tmp_path / "report.pdf").pages
    assert {(round(sheet.mediabox.width), round(sheet.mediabox.height)) for sheet in sheets} == {A4_POINTS}
    texts = ["".join(sheet.extract_text().split()) for sheet in sheets]
    assert "".join(name.split()) in texts[0]
    assert [row for row in rows if not any("".join(row.split()) in text for text in texts)] == []


def test_pair_page(page, survey, tmp_path):
    target, source = list(survey)[:2]
    assert (
        main(
            [
                "register",
                str(shutil.copy(source, tmp_path / HOSTILE)),
                str(target),
                "--html",
                str(tmp_path / "pair.html"),
            ]
        )
        == 0
    )
    opened(page, tmp_path / "pair.html")
    assert HOSTILE in page.locator("header").inner_text()
    assert {"Before", "After"} < set(page.locator("h2").all_inner_texts())
