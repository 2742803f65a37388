"""A file's coordinates, and the ones in which it is worked on."""

from dataclasses import dataclass, replace

import numpy as np

from .geometry import Floats, translation


@dataclass(frozen=True)
class Frame:
    """How a file's coordinates relate to the centred, isotropic ones in which it is worked on."""

    centre: Floats  # in the file's coordinates
    unit: float = 1.0  # working units per horizontal file unit: metres, if any unit is known
    height_ratio: float = 1.0  # of the vertical unit to the horizontal one
    unit_is_declared: bool = False
    scale: float = 1.0  # the solved scale, which changes the cloud's size about its centre

    @property
    def axis_scales(self) -> Floats:
        return self.unit * np.array([1, 1, self.height_ratio])

    @property
    def working_from_file(self) -> Floats:
        return np.diag([*self.axis_scales * self.scale, 1]) @ translation(-self.centre)

    @property
    def file_from_working(self) -> Floats:
        return translation(self.centre) @ np.diag([*(1 / self.axis_scales / self.scale), 1])

    def assuming(self, unit: float) -> "Frame":
        """Returns the frame with this unit, unless its file declares one."""
        return self if self.unit_is_declared else replace(self, unit=unit)
