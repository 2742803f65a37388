"""Writes the JSON Schemas of the job file and the reports: `make schemas`."""

import json
import sys
from pathlib import Path

from pydantic import BaseModel

from dualreg_cy.pipeline.interface import PairReport, SurveyReport

from .job.model import Job

MODELS: dict[str, type[BaseModel]] = {"job": Job, "pair_report": PairReport, "survey_report": SurveyReport}


def schema_text(model: type[BaseModel]) -> str:
    schema = {"$schema": "https://json-schema.org/draft/2020-12/schema"} | model.model_json_schema()
    return json.dumps(schema, indent=2, ensure_ascii=False) + "\n"


if __name__ == "__main__":
    for name, model in MODELS.items():
        Path(sys.argv[1], f"{name}.schema.json").write_text(schema_text(model), encoding="utf-8")
