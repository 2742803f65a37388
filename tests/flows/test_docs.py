"""The manual's examples run."""

import re
import shlex
import shutil

import pytest

from dualreg_cy.cli import main
from dualreg_cy.simulation.demo import write_survey
from tests.support import ROOT


@pytest.mark.parametrize("page", ["surveys.md", "api.md", "flows.md", "control.md"])
def test_examples(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    if page == "control.md":
        shutil.copytree(request.getfixturevalue("target_site"), tmp_path / "demo")
    else:
        write_survey(tmp_path / "demo/scans", stations=3, rays=50_000)
    if page == "flows.md":
        request.getfixturevalue("server")
    blocks, names = (
        re.findall(r"^```(python|sh)\n(.*?)^```", (ROOT / "docs" / page).read_text(), re.S | re.M),
        {"__name__": __name__},
    )
    assert blocks
    for language, code in blocks:
        if language == "python":
            exec(compile(code, page, "exec"), names)
        else:
            assert [main(shlex.split(line)[1:]) for line in code.splitlines()] == [0] * code.count("\n")


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for link in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert (page.parent / link).exists(), (page.name, link)
