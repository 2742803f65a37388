"""A `Cloud` read as if it were a file, so that it takes the same way through loading and writing."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from dualreg_cy.core.cloud import Cloud
from dualreg_cy.core.geometry import Floats

from .cloud_file import Chunk, CloudFile
from .crs.georeference import Georeference
from .field_names import NORMAL
from .limits import CHUNK_POINTS


class InMemory(CloudFile):
    format = "array"

    def __init__(self, cloud: Cloud) -> None:
        super().__init__(Path(cloud.name or "the cloud"))
        self.count, self._cloud = len(cloud), cloud
        self.georeference = replace(Georeference.from_crs(cloud.crs), metres_per_unit=cloud.metres_per_unit)
        if len(cloud) and "gps_time" in cloud.fields:
            self.start_times[0] = float(cloud.fields["gps_time"].flat[0])

    def chunks(self, scan: int | None = None, with_fields: bool = True) -> Iterator[Chunk]:
        cloud = self._cloud
        fields = cloud.fields | ({} if cloud.normals is None else dict(zip(NORMAL, cloud.normals.T, strict=True)))
        for start in range(0, len(cloud), CHUNK_POINTS):
            rows = slice(start, start + CHUNK_POINTS)
            yield Chunk(cloud.points[rows], {name: values[rows] for name, values in fields.items()})

    def sensors(self) -> list[Floats | None]:
        return [self._cloud.sensor]
