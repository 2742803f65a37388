import json

import jsonschema
import pytest
import yaml

from prefect_dualreg.schemas import MODELS, schema_text
from tests.support import ROOT


@pytest.mark.parametrize("name", MODELS)
def test_schema_matches_its_model_and_its_example(name):
    text = (ROOT / f"data_schemas/{name}.schema.json").read_text()
    assert json.loads(text) == json.loads(schema_text(MODELS[name])), "run `make schemas`"
    (path,) = ROOT.glob(f"data_schemas/{name}.example.*")
    example = (json.loads if path.suffix == ".json" else yaml.safe_load)(path.read_text())
    jsonschema.validate(example, json.loads(text))
    assert MODELS[name].model_validate(example).model_dump(exclude_unset=True) == example
