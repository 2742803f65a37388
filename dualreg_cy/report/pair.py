"""A pair's report."""

import math
from pathlib import Path

import numpy as np

from dualreg_cy.core.geometry import evenly
from dualreg_cy.core.text import printable
from dualreg_cy.features.cloud_facts import CloudFacts
from dualreg_cy.io.checksum import checksum
from dualreg_cy.pairwise.registration import Registration
from dualreg_cy.survey.entries import Histogram

from .models import InputFile, PairReport, WeakDirection, versions

MAX_CHANGED_POINTS = 100


def pair_report(pair: Registration, output: Path | None, export_warnings: list[str]) -> PairReport:
    span, counts = pair.histogram
    declared = pair.source.frame.unit_is_declared or pair.target.frame.unit_is_declared
    frame = pair.target.georeference
    return PairReport(
        schema_version=1,
        title=pair.title and printable(pair.title),
        verdict=pair.verdict,
        reasons=pair.reasons,
        transform=pair.transform.tolist() if np.isfinite(pair.transform).all() else None,
        source=_input(pair.source),
        target=_input(pair.target),
        output=printable(output) if output else None,
        crs=frame.wkt if frame else None,
        metres_per_unit=frame.metres_per_unit if frame else None,
        length_unit="metre" if declared else "file unit",
        overlap=pair.overlap,
        rmse=_finite(pair.rmse),
        rmse_before=_finite(pair.rmse_before),
        margin=_finite(pair.margin),
        information=pair.information.tolist(),
        pivot=pair.pivot.tolist(),
        weak_directions=[
            WeakDirection(kind=one.kind, axis=list(one.axis), strength=one.strength) for one in pair.weak_directions
        ],
        moved_distance=_finite(pair.moved_distance),
        moved_deg=_finite(pair.moved_deg),
        scale=pair.scale,
        changed_share=_finite(pair.changed_share),
        changed_points=pair.changed_points[evenly(len(pair.changed_points), MAX_CHANGED_POINTS)].tolist(),
        residuals=Histogram(span=span, counts=counts),
        voxel_size=pair.voxel_size,
        settings=pair.settings,
        warnings=[printable(warning) for warning in dict.fromkeys(pair.warnings + export_warnings)],
        versions=versions(),
    )


def _input(facts: CloudFacts) -> InputFile:
    return InputFile(
        name=printable(facts.name), sha256=checksum(facts.path) if facts.path else None, points=facts.count
    )


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
