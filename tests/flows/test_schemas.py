import json
from dataclasses import asdict

import jsonschema
import pytest
import yaml

from prefect_dualreg.job.model import read_job
from prefect_dualreg.schemas import MODELS, schema_text
from tests.support import ROOT, assert_kept


@pytest.mark.parametrize("name", MODELS)
def test_schema_matches_its_model_and_its_example(name):
    text = (ROOT / f"data_schemas/{name}.schema.json").read_text()
    assert json.loads(text) == json.loads(schema_text(MODELS[name])), "run `make schemas`"
    (path,) = ROOT.glob(f"data_schemas/{name}.example.*")
    example = (json.loads if path.suffix == ".json" else yaml.safe_load)(path.read_text())
    jsonschema.validate(example, json.loads(text))
    if name == "job":
        read = asdict(read_job(path))
        assert_kept(example | {"scans": [example["scans"]]}, read)
    else:
        assert_kept(example, MODELS[name].model_validate(example).model_dump())
