"""The job file. data_schemas/job.schema.json is generated from these models."""

import os
import re
from collections.abc import Hashable
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

import yaml
from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from dualreg_cy import InputError
from dualreg_cy.pipeline.interface import SurveySettings, Text, checked, named_errors, regular_file, text_encoding

MAX_JOB_FILE_BYTES = 16 << 20
DEFAULT_CACHE_GB = 20.0
DEFAULT_SETTLE_SECONDS = 2.0
_PATH_KEYS = ("scans", "output", "reference", "fixed", "merge", "cache", "control", "picks", "exclude")
_TEXT_KEYS = ("name", "title", "crs", "check", "forbid", "link", *_PATH_KEYS)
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


class Schedule(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    cron: str | None = Field(None, description="Such as '0 2 * * *'.")
    interval: Annotated[float, Field(ge=1, le=1e9)] | None = Field(None, description="In seconds.")
    timezone: str = Field("UTC", description="An IANA name, such as Europe/Zurich.")

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        try:
            ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            raise ValueError("not an IANA time zone, such as Europe/Zurich") from None
        return name

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        from prefect.schedules import Cron

        if (self.cron is None) == (self.interval is None):
            raise ValueError("give either cron or interval")
        if self.cron is not None:
            if len(self.cron.split()) > CRON_FIELDS:
                raise ValueError("cron takes five fields: minute, hour, day, month, weekday; for seconds, use interval")
            Cron(self.cron)
        return self


class Job(SurveySettings):
    """A survey to keep aligned. Paths are relative to the job file."""

    schema_version: Literal[1] = 1
    name: Annotated[str, Field(pattern=r"^[^/%&><\x00-\x1f]+$")] | None = Field(
        None, description="Of the deployment; by default the file's stem."
    )
    scans: Text | Annotated[list[Text], Field(min_length=1)] = Field(description="Patterns, files or folders.")
    output: Text = Field(description="The folder for the clouds, the reports and the job's state.")
    reference: Text | None = Field(None, description="The scan that gives the frame and the CRS.")
    fixed: Text | list[Text] = Field([], description="Georeferenced scans to hold where they are.")
    format: Literal["laz", "las", "ply", "e57"] = "laz"
    merge: Text | None = Field(None, description="A file for all placed scans together.")
    force: bool = Field(False, description="Also write unplaced scans, where there is a guess. They stay unplaced.")
    hold_delivered: bool = Field(False, description="Keep the scans of earlier runs exactly where they were delivered.")
    settle_seconds: float = Field(
        DEFAULT_SETTLE_SECONDS, ge=0, le=3600, description="A file that changes within this time is still being copied."
    )
    schedule: Schedule | None = Field(None, description="For `dualreg-flow serve`.")
    runner: str = Field("threads", description="threads, dask (local processes), or a Dask scheduler's address.")
    threads: Annotated[int, Field(ge=1)] | None = Field(
        None, description="Tasks at once; by default, and at most, the cores."
    )
    cache: Text | None = Field(None, description="The folder for stage results; by default inside the output.")
    cache_gb: float = Field(
        DEFAULT_CACHE_GB, ge=0, allow_inf_nan=False, description="The cache is cut to this after each run."
    )

    @field_validator("schema_version", mode="before")
    @classmethod
    def _quoted_or_not(cls, version: Any) -> Any:
        return int(version) if isinstance(version, str) and version.isdecimal() else version

    @field_validator(*_PATH_KEYS)
    @classmethod
    def _can_name_a_file(cls, paths: str | list[str] | None) -> str | list[str] | None:
        try:
            os.fsencode("".join(paths or ""))
        except UnicodeError:
            raise ValueError("this locale cannot spell the path; set LC_ALL=C.UTF-8") from None
        return paths

    @field_validator("format", mode="before")
    @classmethod
    def _any_case(cls, ending: Any) -> Any:
        return ending.lower().removeprefix(".") if isinstance(ending, str) else ending

    @field_validator("runner")
    @classmethod
    def _known_runner(cls, runner: str) -> str:
        if not re.fullmatch(r"threads|dask|(\w+://)?\S+:\d+", runner):
            raise ValueError("expected threads, dask or an address such as tcp://host:8786")
        return runner


def listed(value: str | list[str]) -> list[str]:
    return [value] if isinstance(value, str) else value


def located(text: str, base: Path) -> Path:
    return base / Path(text).expanduser()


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
        encoding = text_encoding(raw)
        # A path in a guessed code page would name another folder.
        text = raw.decode(encoding if encoding.startswith("utf") else "utf-8")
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
    return checked(Job, content, str(path))
