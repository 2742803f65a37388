"""What `register` returns."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from dualreg_cy.core.cloud import PathArg
from dualreg_cy.core.errors import InputError, warn_user
from dualreg_cy.core.scan_source import ScanSource
from dualreg_cy.pairwise import registration

if TYPE_CHECKING:
    from dualreg_cy.report.models import PairReport


@dataclass(frozen=True, eq=False, repr=False)
class Registration(registration.Registration):
    """The pose of a source on a target, and whether to trust it. docs/api.md explains each field.

    Lengths are in metres if a file declares its unit, and else in the files' own unit.

    Example:
        pair = register("source.laz", "target.laz")
        print(pair.transform if pair.verdict == "good" else pair.reasons)
    """

    original: ScanSource = field(kw_only=True)  # the source as it was given, which `export` writes whole

    def export(
        self, output: PathArg | None = None, html: PathArg | None = None, force: bool = False, title: str | None = None
    ) -> "PairReport":
        """Writes what `dualreg register` writes: the moved source if the verdict is good, and the report either way.

        Args:
            output: A .laz, .las, .ply or .e57 file. The report is written beside it as .json.
            html: A file for a page with pictures.
            force: Write the cloud though the verdict is not good.
            title: The heading of the page.

        Returns:
            The report, as a pydantic model. Its `output` is None if no cloud was written.

        Example:
            register("source.laz", "target.laz").export("registered.laz")
        """
        if not isinstance(self, Registration):  # as `stages.export`, it can be handed anything
            raise InputError(f"export: expected what `register` returns, got {type(self).__name__}")
        from dualreg_cy.delivery.pair import deliver_pair  # the writers are slow to import, and arrays need none

        pair = replace(self, title=title or self.title)
        report = deliver_pair(pair, self.original, output, html, force)
        warn_user(warning for warning in report.warnings if warning not in self.warnings)
        return report

    def __repr__(self) -> str:
        matrix = np.array2string(self.transform, precision=6, suppress_small=True, max_line_width=120)
        return f"Registration of {self.source.name} onto {self.target.name}: {self.summary}\n{matrix}"

    def _repr_html_(self) -> str:
        from dualreg_cy.report.html import pair_summary

        return pair_summary(self, repr(self))
