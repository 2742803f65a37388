import shutil

from dualreg_cy.cli import main

HOSTILE = '<img src=x onerror=alert(1)>&"{{7*7}}.laz'


def opened(page, path):
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    page.goto(path.as_uri())
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
    assert page.locator("img, script").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def test_survey_page(page, survey, tmp_path):
    first, *rest = survey
    (tmp_path / f"bad{HOSTILE}").touch()
    assert (
        main(
            [
                "align",
                str(shutil.copy(first, tmp_path / HOSTILE)),
                str(tmp_path),
                *map(str, rest),
                "-o",
                str(tmp_path / "out"),
            ]
        )
        == 1
    )
    opened(page, tmp_path / "out/report.html")
    assert page.locator("h1").inner_text() == "5 of 6 scans placed"
    assert f"bad{HOSTILE} is not placed" in page.locator("#advice").inner_text()
    assert HOSTILE in page.locator("#links").inner_text()
    assert (page.locator("#network circle").count(), page.locator("svg image").count()) == (5, 3)
    assert page.locator("#network line").count() >= 5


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
