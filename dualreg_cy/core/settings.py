"""The settings of a registration, shared by the library, the commands and job files."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator

Text = Annotated[str, Field(min_length=1, pattern=r"^[^\x00]*$")]
Length = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Unit = Literal["m", "mm", "ft", "us-ft"]


class Settings(BaseModel):
    """All that a result depends on besides the clouds. The thread count is not among it."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    voxel_size: Length | None = Field(
        None, description="Feature voxel, in metres if a file declares its unit. By default chosen from the data."
    )
    level: bool = Field(False, description="The scans are levelled: solve for heading and position only.")
    seed: int = Field(0, ge=0, lt=2**63, description="The same seed gives the same result on any number of threads.")
    unit: Unit | None = Field(None, description="The unit of files that declare none.")


class PairSettings(Settings):
    """Those of a pair that is registered by itself."""

    max_move: Length | None = Field(
        None, description="The source's centre ends no further than this from where it arrives, or from `initial`."
    )
    scale: bool = Field(False, description="Also solve for one scale.")


class SurveySettings(Settings):
    """Those of its pairs, and those that only a survey has."""

    in_order: bool = Field(False, description="The scans' names sort in the order in which they were captured.")
    title: Text | None = Field(None, description="Heads the report.")
    crs: str | None = Field(None, description="The output's system, where no input declares it. Such as EPSG:25832.")
    control: Text | None = Field(None, description="A file of surveyed points, which give the frame.")
    check: list[Text] = Field([], description="Control points that are kept out of the fit, to test it.")
    picks: Text | None = Field(None, description="A file of points picked in the scans: scan, name, x, y, z.")
    tolerance: Length | None = Field(
        None, description="The accuracy that the survey must meet, in metres if any unit is known."
    )
    max_move: Length | None = Field(None, description="No scan's centre ends further than this from where it arrived.")
    forbid: list[tuple[Text, Text]] = Field([], description="Pairs of scans whose link is never used.")
    link: list[tuple[Text, Text]] = Field([], description="Pairs of scans that overlap, so their best pose is taken.")
    exclude: list[Text] = Field([], description="Scans to leave out.")

    @field_validator("check", "exclude", mode="before")
    @classmethod
    def _one_or_more(cls, given: Any) -> Any:
        """Points are often numbered."""
        names = [given] if isinstance(given, str | int) else given
        return [str(name) if type(name) is int else name for name in names] if isinstance(names, list) else names

    @field_validator("forbid", "link", mode="before")
    @classmethod
    def _one_pair_or_more(cls, given: Any) -> Any:
        return [given] if isinstance(given, list | tuple) and given and isinstance(given[0], str) else given

    @property
    def of_pairs(self) -> Settings:
        return Settings(**{name: getattr(self, name) for name in Settings.model_fields})
