"""Writes the JSON Schemas of the job file and the reports: `make schemas`."""

import json
import sys
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter

from dualreg_cy.report.models import PairReport, SurveyReport

from .job.model import Job

MODELS: dict[str, type] = {"job": Job, "pair_report": PairReport, "survey_report": SurveyReport}


def schema_text(model: type) -> str:
    schema: dict[str, Any] = {"$schema": "https://json-schema.org/draft/2020-12/schema"} | TypeAdapter(
        model
    ).json_schema()
    for key in schema["properties"].values() if model is Job else ():
        if key.get("items") == {"type": "string"}:  # one name needs no list
            key["type"] = ["string", "array"]
    return json.dumps(schema, indent=2, ensure_ascii=False) + "\n"


if __name__ == "__main__":
    for name, model in MODELS.items():
        Path(sys.argv[1], f"{name}.schema.json").write_text(schema_text(model), encoding="utf-8")
