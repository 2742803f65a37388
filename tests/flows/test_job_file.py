import os
import pickle
import subprocess
import sys
import tempfile
import zlib
from dataclasses import fields
from importlib.metadata import entry_points
from pathlib import Path

import pytest

from dualreg_cy import InputError
from dualreg_cy.cli.arguments import parser
from dualreg_cy.steps.step import Step
from prefect_dualreg.artifacts import _key
from prefect_dualreg.cache.store import DiskStore
from prefect_dualreg.job.model import Job, read_job
from tests.support import command

MINIMAL = "scans: incoming/*.laz\noutput: Süd\n"


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("refrence: a", "did you mean 'reference'"),
        ("schedule: {corn: x}", "did you mean 'cron'"),
        ("schedule: {cron: '61 * * * *'}", "cron"),
        ("schedule: {cron: '0 2 * * *', interval: 5}", "either cron or interval"),
        ("schedule: {interval: 5, timezone: Mars/Base}", "time zone"),
        ("schedule: {cron: '0 0 2 * * *'}", "five fields"),
        (r'merge: "D:\registered.laz"', "line 3.*single quotes"),
        (r'fixed: [a, "D:\New"]', "line 3.*single quotes"),
        (r'cache: "D:\scans"', "line 3.*single quotes"),
        (r'cache: "C:\Users"', "line 3.*single quotes"),
        ("schedule:\n\tinterval: 5", "line 4.*spaces, not tabs"),
        ("```", "remove the backticks"),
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
    assert (job.output, job.name, job.fixed) == ("Süd", "007", ("2026-01-05",))


def test_a_format_in_capitals_and_paths_with_backslashes(tmp_path):
    (tmp_path / "job.yaml").write_text(
        MINIMAL + "schema_version: '1'\nformat: LAS\nmerge: 'D:\\r.laz'\n" + r'cache: "D:\\S\u00fcd"'
    )
    job = read_job(tmp_path / "job.yaml")
    assert (job.format, job.merge, job.cache) == ("las", r"D:\r.laz", r"D:\Süd")


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere paths are always Unicode")
def test_a_path_that_the_locale_cannot_spell_is_refused_with_the_cure(tmp_path):
    (tmp_path / "job.yaml").write_text(MINIMAL, encoding="utf-8")
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    done = subprocess.run([command("dualreg-flow"), "run", tmp_path / "job.yaml"], env=ascii_only, capture_output=True)
    assert (done.returncode, b"output: this locale cannot spell the path; set LC_ALL" in done.stderr) == (2, True)


def test_jobs_named_in_any_script_have_artifact_keys_of_their_own():
    keys = {_key(name, "plan") for name in ("東京", "大阪", "Süd", "Sød", "Мост 1", "Порт 1", "+", "Site A")}
    assert len(keys) == 8
    assert "site-a-plan" in keys
    assert all(key.isascii() and key.replace("-", "").isalnum() for key in keys)


def test_every_setting_of_the_command_has_a_field():
    options = vars(parser().parse_args(["align", "a", "-o", "b"])).keys() - {"command", "json"}
    assert options <= {key.name for key in fields(Job)}


def test_registered_as_a_prefect_collection():
    assert entry_points(group="prefect.collections")["prefect_dualreg"].load().register_pair.name == "register-pair"


@pytest.mark.parametrize("data", [pickle.dumps([print]), b"cdualreg_cy.gone\nScan\n."])
def test_a_cache_entry_that_names_a_function_or_a_lost_class_is_a_miss(tmp_path, data):
    store, step = DiskStore(tmp_path), Step("load", "a", "key", list)
    store.put(step, [1])
    store.trim(1e9)
    assert store.get(step) == [1]
    store.trim(1e9)
    next(tmp_path.iterdir()).write_bytes(data + zlib.crc32(data).to_bytes(4))
    assert store.get(step) is None


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as a second account")
def test_another_accounts_cache_entry_is_a_hit_and_is_not_in_the_way():
    step, nobody = Step("load", "a", "key", list), 65534
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o1777)
        store = DiskStore(Path(folder))
        store.put(step, [1])
        store.trim(1e9)
        next(Path(folder).iterdir()).chmod(0o644)
        os.seteuid(nobody)
        try:
            assert store.get(step) == [1]
            assert store.put(step, [1]) == [1]
            store.discard(step)
            store.trim(0)
        finally:
            os.seteuid(0)
        assert len(list(Path(folder).iterdir())) == 1
