"""The scans of a survey: their names and checksums, their shared scales, and their preparation."""

import hashlib
import os
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dualreg_cy.core.cloud import PathArg
from dualreg_cy.core.errors import InputError
from dualreg_cy.core.geometry import Singles
from dualreg_cy.features.scales import survey_scales
from dualreg_cy.io.limits import MAX_SCANS
from dualreg_cy.io.reading import CLOUD_ENDINGS, named_errors, open_cloud, regular_file
from dualreg_cy.survey.linking.signature import Signature, signature_of

from . import stages
from .load import CloudFacts, Loaded, load
from .stages import Prepared, SharedScales

# Every scan waits in memory until the shared scales are known. This is several times what the finest level keeps.
SURVEY_SCAN_POINTS = 200_000


@dataclass(frozen=True)
class ScanFile:
    """A file, or one scan of a file that holds several."""

    name: str
    path: Path
    part: int | None = None
    sha256: str | None = None  # of the file
    error: str | None = None  # why it cannot be read
    may_pass: bool = False  # the error is the storage's, and a retry may succeed

    @property
    def key(self) -> str:
        """Stands for the content, whatever the file is called."""
        return f"{self.sha256}" if self.part is None else f"{self.sha256}-{self.part}"

    def load(self, threads: int) -> Loaded:
        if self.error:
            raise InputError(self.error)
        return load(self.path, threads, scan=self.part, most=SURVEY_SCAN_POINTS)


@dataclass(frozen=True)
class ScanOverview:
    """What the survey keeps of a prepared scan besides its points."""

    summary: CloudFacts
    signature: Signature
    preview: Singles
    station: Singles | None  # in the working frame, where known or evident


def find_scans(paths: PathArg | Iterable[PathArg]) -> list[ScanFile]:
    """Files and folders as scans, in the order given. A file that cannot be read is kept, with the reason."""
    files: dict[str, Path] = {}
    for given in [paths] if isinstance(paths, str | os.PathLike) else paths:
        if not isinstance(given, str | os.PathLike):
            raise InputError(f"a survey is made of files; got {type(given).__name__}")
        for path in clouds_in(Path(given)) if os.path.isdir(given) else [Path(given)]:  # noqa: PTH112
            files.setdefault(os.path.realpath(path), path)
    if not 0 < len(files) <= MAX_SCANS:
        raise InputError(f"a survey needs 1 to {MAX_SCANS} scans, got {len(files) or 'none'}")
    listed = list(files.values())
    return [scan for name, path in zip(_names(listed), listed, strict=True) for scan in _scans_in(name, path)]


def clouds_in(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if path.suffix.lower() in CLOUD_ENDINGS and path.name[0] != ".")


def _names(paths: Sequence[Path]) -> list[str]:
    """Each file's name, with as many of its folders as it takes to tell it from the others."""
    parts, depths = [Path(os.path.abspath(path)).parts for path in paths], [1] * len(paths)  # noqa: PTH100
    while True:
        names = [
            os.fsencode("/".join(own[-depth:])).decode(errors="backslashreplace")
            for own, depth in zip(parts, depths, strict=True)
        ]
        counts = Counter(names)
        if len(counts) == len(names):
            return names
        depths = [depth + (counts[name] > 1) for depth, name in zip(depths, names, strict=True)]


def checksum(path: Path) -> str:
    with named_errors(path), regular_file(path).open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _scans_in(name: str, path: Path) -> list[ScanFile]:
    sha256 = None
    try:
        sha256 = checksum(path)
        count = len(open_cloud(path).sensors())
    except (InputError, OSError) as error:
        return [ScanFile(name, path, None, sha256, reason_for(error, path), isinstance(error, OSError))]
    if count == 1:
        return [ScanFile(name, path, None, sha256)]
    return [ScanFile(f"{name}#{part + 1}", path, part, sha256) for part in range(count)]


def reason_for(error: Exception, path: Path) -> str:
    return str(error) if isinstance(error, InputError) else f"{path}: could not be read ({error})"


def pick(scans: Sequence[ScanFile], wanted: PathArg, role: str) -> ScanFile:
    """The scan with that path or name. Of a file with several scans, the first."""
    same_file = [scan for scan in scans if os.path.realpath(scan.path) == os.path.realpath(wanted)]
    if found := same_file or [scan for scan in scans if str(wanted) in (scan.name, scan.name.rpartition("#")[0])]:
        return found[0]
    raise InputError(f"{wanted}: the {role} is not among the scans")


def plan_survey(summaries: Sequence[CloudFacts], voxel_size: float | None) -> SharedScales:
    """Files that declare no unit are taken to share the commonest declared one."""
    declared = Counter(sorted(summary.frame.unit for summary in summaries if summary.frame.unit_is_declared))
    unit = declared.most_common(1)[0][0] if declared else 1.0
    return SharedScales(
        survey_scales([summary.assuming(unit).working_census for summary in summaries], voxel_size), unit
    )


def card_of(prepared: Prepared, threads: int) -> ScanOverview:
    """The features stage of a survey."""
    scan = stages.features(prepared, threads).scan
    signature, view = signature_of(scan, threads), scan.view(threads)
    if signature is None or view is None:
        raise InputError(f"{prepared.summary.name}: no surfaces show at a voxel of {scan.scales.feature_voxel:.3g}")
    return ScanOverview(
        prepared.summary, signature, scan.preview(), np.array(view.position) if view.is_evident else None
    )


def in_content_order(scans: Sequence[ScanFile], cards: dict[str, ScanOverview]) -> list[ScanFile]:
    """The usable scans, ordered so that neither their names nor the order given affects the result."""
    return sorted((scan for scan in scans if scan.name in cards), key=lambda scan: (scan.key, scan.name))
