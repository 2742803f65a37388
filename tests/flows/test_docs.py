"""The manual's examples run."""

import re
import shlex
import shutil
import uuid
from dataclasses import fields

import pytest
import yaml
from prefect.blocks.notifications import SlackWebhook
from prefect.events.schemas.automations import AutomationCore

from dualreg_cy.cli import main
from prefect_dualreg.job.model import Job
from synthetic.surveys import write_survey
from tests.support import ROOT


@pytest.mark.parametrize("page", ["surveys.md", "api.md", "flows.md", "control.md", "first-job.md"])
def test_examples(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    if page in ("control.md", "first-job.md"):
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
        for name, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists(), (page.name, name)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
                assert anchor in [re.sub(r"[^\w -]", "", one).replace(" ", "-") for one in headings], (
                    page.name,
                    anchor,
                )


@pytest.mark.parametrize("command", ["register", "align", "transform", "info", "demo"])
def test_every_option_is_in_the_reference(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    reference = (ROOT / "docs/surveys.md").read_text()
    assert [one for one in re.findall(r"--[a-z-]+", capsys.readouterr().out) if f"`{one}" not in reference] == []


def test_every_job_key_is_in_the_reference():
    table = (ROOT / "docs/flows.md").read_text().partition("## The job file")[2].partition("\n## ")[0]
    assert [key.name for key in fields(Job) if f"`{key.name}`" not in table] == []


def test_the_server_takes_the_alert(server):
    text = re.search(r"^```yaml\n(.*?)^```", (ROOT / "docs/what-to-do.md").read_text(), re.S | re.M)[1]
    block_id = SlackWebhook(url="http://127.0.0.1:1/never-called").save("alert")
    alert = yaml.safe_load(text.replace(str(uuid.UUID(int=0)), str(block_id))) | {"enabled": False}
    stored = server.client.read_automation(server.client.create_automation(AutomationCore(**alert)))
    assert stored.trigger.expect >= {"prefect.flow-run.Unplaced", "prefect.flow-run.OutOfTolerance"}
