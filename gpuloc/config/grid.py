"""The [grid] section."""

from typing import Annotated, Literal, Self

from pydantic import Field, PositiveFloat, field_validator, model_validator

from gpuloc.config.section import FileSetting, Range, Section

Longitude = Annotated[float, Field(ge=-360, le=360)]


class GridConfig(Section):
    """The volume searched. What is left out is derived from the stations."""

    latitude: Range | None = None
    """South and north limits, in degrees."""
    longitude: tuple[Longitude, Longitude] | None = None
    """West and east limits, in degrees. ``[179, -179]`` and ``[179, 181]`` both cross 180°."""
    x_m: Range | None = None
    """West and east limits, where stations are in local coordinates."""
    y_m: Range | None = None
    """South and north limits, where stations are in local coordinates."""
    depth_m: Range | None = None
    """Top and bottom, positive down from sea level. Two equal limits fix a coordinate."""
    spacing_m: PositiveFloat | tuple[PositiveFloat, PositiveFloat, PositiveFloat] | None = None
    """The distance between nodes: one number, or east, north and down."""
    topography: FileSetting | Literal[False] | None = None
    """An elevation model in metres, as GeoTIFF or NetCDF: no event is put above it. By default
    the stations give the ground. With ``false``, events may be anywhere in the grid."""

    @field_validator("latitude")
    @classmethod
    def _on_the_globe(cls, limits: Range | None) -> Range | None:
        if limits and max(map(abs, limits)) > 90:
            raise ValueError("it is outside -90..90. Are latitude and longitude swapped?")
        return limits

    @field_validator("longitude")
    @classmethod
    def _eastwards(cls, limits: tuple[float, float] | None) -> tuple[float, float] | None:
        if limits and (limits[1] - limits[0]) % 360 > 180:
            raise ValueError("it spans over half the globe; give the western limit first")
        return limits

    @model_validator(mode="after")
    def _one_coordinate_system(self) -> Self:
        if (self.latitude or self.longitude) and (self.x_m or self.y_m):
            raise ValueError("give latitude and longitude, or x and y, not both")
        return self
