"""What a run shows in Prefect's UI."""

import re
from pathlib import Path
from statistics import median

from prefect.artifacts import create_image_artifact, create_markdown_artifact, create_table_artifact

from dualreg_cy.core.text import counted, length, printable
from dualreg_cy.report.models import PairReport, SurveyReport
from dualreg_cy.report.pictures import Picture
from dualreg_cy.report.summary import accuracy_lines

from .run_names import tag_of

MAX_TABLE_ROWS = 2000
MAX_ADVICE_LINES = 100
AXES = ("east", "north", "up")


def _text(value: str) -> str:
    """Returns a code span, in which no Markdown or HTML has any effect."""
    fence = "`" * (1 + max(map(len, re.findall("`+", value)), default=0))
    return f"{fence} {printable(value)} {fence}"


def _key(name: str, kind: str) -> str:
    """Makes an artifact's key. Keys hold only a to z and digits, so a name that would lose letters gets a tag."""
    words = re.findall("[a-z0-9]+", name.lower())
    if not (words and name.isascii()):
        words.append(tag_of(name))
    return "-".join([*words, kind])


def publish_pair(report: PairReport) -> None:
    lines = [f"# {report.verdict}", f"{_text(report.source.name)} onto {_text(report.target.name)}"]
    lines += [f"Overlap {report.overlap:.0%}, residual {length(report.rmse, report.length_unit)}."]
    lines += [f"- {_text(line)}" for line in report.reasons + report.warnings]
    create_markdown_artifact("\n\n".join(lines), "pair-summary")


def _residual_lines(report: SurveyReport) -> list[str]:
    unit, lines = report.length_unit, [f"**{line}**" if style else line for line, style in accuracy_lines(report)]
    if residuals := [link.rmse for link in report.links if link.is_in_use and link.rmse]:
        usual, most = length(median(residuals), unit), length(max(residuals), unit)
        lines.append(f"the links' residuals are typically {usual}, and at most {most}")
    return lines


def publish_survey(name: str, report: SurveyReport, changes: list[str], page: Path, plan_view: Picture) -> None:
    placed = sum(scan.placed for scan in report.scans)
    lines = [
        f"# {placed} of {counted(len(report.scans), 'scan')} placed",
        f"In the frame of {_text(report.reference)}.",
        *_residual_lines(report),
        # Browsers do not follow a link from a served page to a file.
        f"For the report, paste this into the address bar: {_text(page.absolute().as_uri())}",
        f"Since the last run: {_text(' '.join(changes))}",
    ]
    lines += [f"- {_text(line)}" for line in (report.advice + report.warnings)[:MAX_ADVICE_LINES]]
    create_markdown_artifact("\n\n".join(lines), _key(name, "summary"))
    links = sorted(report.links, key=lambda link: link.status != "rejected")[:MAX_TABLE_ROWS]
    rows = [
        {
            "from": printable(link.source),
            "to": printable(link.target),
            "status": link.status,
            "overlap": f"{link.overlap:.0%}",
            "residual": length(link.rmse, report.length_unit),
        }
        for link in links
    ]
    create_table_artifact(rows, _key(name, "links"))
    if points := sorted((one for one in report.control if one.residual), key=lambda one: -one.distance):
        rows = [
            {"point": printable(one.name), "use": one.role}
            | {axis: length(value, report.length_unit) for axis, value in zip(AXES, one.residual or (), strict=True)}
            for one in points[:MAX_TABLE_ROWS]
        ]
        create_table_artifact(rows, _key(name, "control"))
    create_image_artifact(plan_view.uri, _key(name, "plan"), "Plan view, coloured by scan")
