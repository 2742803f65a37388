import pickle
import zlib
from importlib.metadata import entry_points

import pytest

from dualreg_cy import InputError
from dualreg_cy.cli.arguments import parser
from dualreg_cy.pipeline.steps import Step
from prefect_dualreg.cache.store import DiskStore
from prefect_dualreg.job.model import Job, read_job

MINIMAL = "scans: incoming/*.laz\noutput: Süd\n"


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("refrence: a", "did you mean 'reference'"),
        ("schedule: {corn: x}", "did you mean 'cron'"),
        ("schedule: {cron: '61 * * * *'}", "cron"),
        ("schedule: {cron: '0 2 * * *', interval: 5}", "either cron or interval"),
        ("schedule: {interval: 5, timezone: Mars/Base}", "time zone"),
        ("runner: ray", "threads, dask"),
        ("voxel_size: -1", "voxel_size"),
        ("schema_version: 2", "schema_version"),
        ("output: b", "line 3: the key 'output' is given twice"),
        ("fixed: *.laz", "quote a pattern"),
        ("level: !!python/object/apply:os.getcwd []", "line 3"),
    ],
)
def test_mistakes_name_the_file_and_the_cause(tmp_path, extra, message):
    (tmp_path / "job.yaml").write_text(MINIMAL + extra)
    with pytest.raises(InputError, match=rf"job\.yaml.*{message}"):
        read_job(tmp_path / "job.yaml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_encodings_and_names_that_look_like_numbers(tmp_path, encoding):
    (tmp_path / "job.yaml").write_text(MINIMAL + "name: 007\nfixed: [2026-01-05]", encoding, newline="\r\n")
    job = read_job(tmp_path / "job.yaml")
    assert (job.output, job.name, job.fixed) == ("Süd", "007", ["2026-01-05"])


def test_every_setting_of_the_command_has_a_field():
    options = vars(parser().parse_args(["align", "a", "-o", "b"])).keys() - {"command", "json"}
    assert {"voxel_size" if option == "voxel" else option for option in options} <= Job.model_fields.keys()


def test_registered_as_a_prefect_collection():
    assert entry_points(group="prefect.collections")["prefect_dualreg"].load().register_pair.name == "register-pair"


@pytest.mark.parametrize("data", [pickle.dumps((None, print)), b"cdualreg_cy.gone\nScan\n."])
def test_a_cache_entry_that_names_a_function_or_a_lost_class_is_a_miss(tmp_path, data):
    store, step = DiskStore(tmp_path), Step("load", "a", "key", list)
    store.put(step, [1])
    store.trim(1e9)
    assert store.get(step) == [1]
    store.trim(1e9)
    next(tmp_path.iterdir()).write_bytes(data + zlib.crc32(data).to_bytes(4))
    assert store.get(step) is None
