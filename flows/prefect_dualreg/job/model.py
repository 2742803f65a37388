"""The job file. data_schemas/job.schema.json is generated from these models."""

import json
import os
import re
from collections.abc import Hashable
from dataclasses import MISSING, dataclass, fields, replace
from pathlib import Path
from typing import Any, Literal
from zoneinfo import ZoneInfo

import yaml

from dualreg_cy import InputError
from dualreg_cy.core.options import BaseOptions, DeliveryOptions, Groups, Names, Pairs, SurveyOptions, option
from dualreg_cy.core.validation import PATH_VALUES, checked_options, with_each_text
from dualreg_cy.io.reading import named_errors, regular_file

MAX_JOB_FILE_BYTES = 16 << 20
_ESCAPED = re.compile("[\x01-\x1f\x85\xa0\u2028\u2029]")  # what YAML makes of \r, \t, \N and the like
_BACKSLASH_HINT = "in double quotes a backslash starts an escape; put the path in single quotes, or write / for \\"
# By words of PyYAML's message.
_HINTS = {
    "an alias": "quote a pattern that starts with *",
    "undefined alias": "quote a pattern that starts with *",
    "escape": _BACKSLASH_HINT,
    r"character '\t'": "indent with spaces, not tabs",
    "character '`'": "remove the backticks that came with a copied example",
}
CRON_FIELDS = 5  # programs disagree on whether a sixth, the seconds, comes first or last


@dataclass(frozen=True, kw_only=True)
class Schedule(BaseOptions):
    cron: str | None = option("Such as '0 2 * * *'.")
    interval: float | None = option("In seconds.", ge=1, le=1e9)
    timezone: str = option("An IANA name, such as Europe/Zurich.", "UTC")

    def __post_init__(self) -> None:
        from prefect.schedules import Cron

        try:
            ZoneInfo(self.timezone)
        except (KeyError, ValueError, OSError):
            raise ValueError(f"{self.timezone!r} is not an IANA time zone, such as Europe/Zurich") from None
        if (self.cron is None) == (self.interval is None):
            raise ValueError("give either cron or interval")
        if self.cron is not None:
            if len(self.cron.split()) > CRON_FIELDS:
                raise ValueError("cron takes five fields: minute, hour, day, month, weekday; for seconds, use interval")
            Cron(self.cron)


def _known_runner(runner: Any) -> Any:
    if not re.fullmatch(r"threads|dask|(\w+://)?\S+:\d+", str(runner)):
        raise InputError(f"expected threads, dask or an address such as tcp://host:8786, got {runner!r}")
    return runner


def _unquoted(version: Any) -> Any:
    return int(version) if isinstance(version, str) and version.isdecimal() else version


@dataclass(frozen=True, kw_only=True)
class JobOptions(DeliveryOptions, SurveyOptions):
    """The options of one run of a job."""

    scans: Names = option("Patterns, files or folders.", MISSING, "FILE", min_length=1)
    output: str = option("The folder for the clouds, the reports and the job's state.", MISSING, "DIR")
    hold_delivered: bool = option("Keep the scans of earlier runs exactly where they were delivered.", False)
    settle_seconds: float = option("A file that changes within this time is still being copied.", 2.0, ge=0, le=3600)
    runner: str = option(
        "threads, dask (local processes), or a Dask scheduler's address.", "threads", convert=_known_runner
    )
    cache: str | None = option("The folder for stage results. By default it is inside the output.", None, "DIR")
    cache_gb: float = option("The cache is cut to this after each run.", 20.0, ge=0, allow_inf_nan=False)


@dataclass(frozen=True, kw_only=True)
class Job(JobOptions):
    """A survey to keep aligned. Paths are relative to the job file."""

    schema_version: Literal[1] = option("The version of this format.", 1, convert=_unquoted)
    name: str | None = option(
        "The deployment's name. By default it is the file's stem.", pattern=r"^[^/%&><\x00-\x1f]+$"
    )
    schedule: Schedule | None = option("When `dualreg-flow serve` runs the job.")


_TEXT_KEYS = [one.name for one in fields(Job) if one.type in (str, str | None, Names, Pairs, Groups)]


def located(text: str, base: Path) -> Path:
    return base / Path(text).expanduser()


def with_located_paths(job: Job, base: Path) -> Job:
    """Makes a job's paths independent of where its file lies. The patterns of `scans` and the names of scans stay."""

    def as_path(text: str) -> str:
        return str(located(text, base))

    def as_scan(text: str) -> str:
        return as_path(text) if os.path.isfile(as_path(text)) else text  # noqa: PTH113

    kinds = {one.name: one.metadata["value"] for one in fields(job) if one.name != "scans"}
    paths = {name: as_scan if kind == "SCAN" else as_path for name, kind in kinds.items() if kind in PATH_VALUES}
    return replace(job, **{name: with_each_text(getattr(job, name), locate) for name, locate in paths.items()})


def _items(nodes: list[yaml.Node]) -> list[yaml.Node]:
    return [item for node in nodes for item in (node.value if isinstance(node, yaml.SequenceNode) else [node])]


class _JobLoader(yaml.SafeLoader):
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Hashable, Any]:
        seen = set()
        for key, value in node.value:
            if str(key.value) in seen:
                raise yaml.MarkedYAMLError(problem=f"the key {key.value!r} is given twice", problem_mark=key.start_mark)
            seen.add(str(key.value))
            # A folder called 2026-01-05 or 007 is neither a date nor a number.
            for item in _items(_items([value])) if key.value in _TEXT_KEYS else []:
                if isinstance(item, yaml.ScalarNode) and not item.tag.endswith(":null"):
                    item.tag = "tag:yaml.org,2002:str"
                    if item.style == '"' and _ESCAPED.search(item.value):
                        problem = f"{key.value} reads as {item.value!r}: {_BACKSLASH_HINT}"
                        raise yaml.MarkedYAMLError(problem=problem, problem_mark=item.start_mark)
        return super().construct_mapping(node, deep)


def read_job(path: Path) -> Job:
    if regular_file(path).stat().st_size > MAX_JOB_FILE_BYTES:
        raise InputError(f"{path}: too large for a job file")
    with named_errors(path):
        raw = path.read_bytes()
    try:
        # A path in a guessed code page would name another folder, so only a byte-order mark may overrule UTF-8.
        text = raw.decode(json.detect_encoding(raw))
        content = yaml.load(text.replace("\u00a0", " ").rstrip("\x1a"), _JobLoader)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: the text is not UTF-8 or UTF-16; save it as UTF-8") from error
    except yaml.MarkedYAMLError as error:
        where = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        message = f"{error.context} {error.problem}"
        hint = next((f"; {hint}" for words, hint in _HINTS.items() if words in message and hint not in message), "")
        raise InputError(f"{path}{where}: {error.problem}{hint}") from error
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid YAML ({str(error).splitlines()[0]})") from error
    if not isinstance(content, dict):
        raise InputError(f"{path}: expected keys and values, such as 'scans: incoming/*.laz' and 'output: registered'")
    return checked_options(Job, content, str(path))
