"""`make demo`: simulates a survey and puts it on its control through the flow."""

import os
from pathlib import Path

NO_TELEMETRY = {
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS": "false",
}


def main(folder: Path = Path("demo")) -> None:
    for name, value in (NO_TELEMETRY | {"PREFECT_HOME": str(folder.absolute() / "prefect")}).items():
        os.environ.setdefault(name, value)
    os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "ERROR")  # the summary repeats the warnings
    folder.mkdir(exist_ok=True)
    print("Simulating a site, and aligning its scans through Prefect. This takes about a minute.", flush=True)

    from dualreg_cy.cli import printing
    from dualreg_cy.simulation.demo import describe_errors, write_site

    from .flows import align_survey  # Prefect reads its settings as it is imported
    from .serving.server import temporary_server

    truth, options = write_site(folder)
    with temporary_server():
        report = align_survey(list(truth), folder / "registered", **vars(options))
    printing.warn(report.warnings)
    print(describe_errors(report, truth))
    printing.survey(report, folder / "registered")


if __name__ == "__main__":
    main()
