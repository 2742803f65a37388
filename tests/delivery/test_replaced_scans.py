"""A scan that is replaced during a run must not be delivered at the pose of the one that it replaced."""

import shutil
from pathlib import Path

import pytest

from dualreg_cy.cli import main
from dualreg_cy.delivery import pair
from dualreg_cy.delivery import survey as survey_delivery
from dualreg_cy.io import writing

ALIGN = ["align", "a.laz", "b.laz", "-o", "out", "--threads", "1"]


@pytest.mark.parametrize(
    ("arguments", "outputs", "module", "moment"),
    [
        ([*ALIGN, "--merge", "out/all.laz"], ["b.laz", "all.laz"], survey_delivery, "deliver_survey"),
        (ALIGN, ["b.laz"], writing, "copy_las"),
        ([*ALIGN, "--format", "ply"], ["b.ply"], writing, "convert"),
        ([*ALIGN, "--format", "e57"], ["b.e57"], writing, "_write_sources"),
        (["register", "b.laz", "a.laz", "-o", "out/b.laz"], ["b.laz"], pair, "deliver_pair"),
    ],
)
def test_its_earlier_outputs_stay(survey, tmp_path, monkeypatch, capsys, arguments, outputs, module, moment):
    monkeypatch.chdir(tmp_path)
    first, second, third = list(survey)[:3]
    shutil.copy(first, "a.laz")
    shutil.copy(second, "b.laz")
    assert main(arguments) == 0
    delivered, real = [Path("out", name).read_bytes() for name in outputs], getattr(module, moment)

    def replacing_first(*given, **more):
        if module is not writing or given[1].stem == "b":
            shutil.copy(third, "b.laz")
        return real(*given, **more)

    monkeypatch.setattr(module, moment, replacing_first)
    assert main(arguments) == 2
    assert "b.laz: " in capsys.readouterr().err
    assert [Path("out", name).read_bytes() for name in outputs] == delivered
    assert not list(Path("out").glob("*-part"))
