"""A survey's accuracy in a few lines, for the terminal and for Prefect's UI."""

from dualreg_cy.core.text import counted, length

from .models import SurveyReport


def accuracy_lines(report: SurveyReport) -> list[tuple[str, str]]:
    """Returns each line with its style on a terminal."""
    accuracy, unit = report.accuracy, report.length_unit
    lines = [
        f"{counted(found.points, f'{role} point')}: RMSE {length(found.rmse_plan, unit)} in plan and "
        f"{length(found.rmse_height, unit)} in height, the worst {length(found.worst, unit)}"
        for role, found in (("control", accuracy.control), ("check", accuracy.check))
        if found
    ]
    if report.control or accuracy.tolerance:
        sigma, bound = length(accuracy.worst_sigma, unit), length(accuracy.bound_95, unit)
        lines.append(f"the largest station sigma is {sigma}, and the worst scan is within {bound} at 95 %")
    styled = [(line, "") for line in lines]
    if accuracy.tolerance:
        outcome, style = ("met", "green") if accuracy.passed else ("not met", "red")
        if accuracy.passed and not all(scan.placed for scan in report.scans):
            outcome, style = "met, but only by the scans that are placed", "yellow"
        styled.append((f"the tolerance of {length(accuracy.tolerance, unit)} is {outcome}", f"bold {style}"))
    return styled
