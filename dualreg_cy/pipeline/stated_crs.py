"""Gives a survey's frame the system that the user states."""

from dataclasses import replace

from dualreg_cy.core.units import as_crs, units_of
from dualreg_cy.io.crs.stated import overruled_crs, stated_georeference
from dualreg_cy.results.survey import Survey


def with_stated_crs(survey: Survey, crs: str | None) -> Survey:
    """It only labels the frame, so a change of `crs` redoes no pair."""
    if crs is None:
        return survey
    details = survey._details
    own, units = details.datum.georeference, units_of(as_crs(crs))
    if not own.metres_per_unit:
        # The scans were worked on in one unit on all axes: that of the others, if any declares one.
        unit = details.shared.unit if details.is_metric or not units else units[0]
        own = replace(own, metres_per_unit=(unit, unit))
    datum = replace(
        details.datum, georeference=stated_georeference(own, survey.reference, crs), crs_is_stated=not own.is_mapped
    )
    warnings = survey.warnings + overruled_crs(own, survey.reference, crs)
    return replace(survey, warnings=warnings, _details=replace(details, datum=datum))
