"""What all sections of the configuration share."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    PositiveFloat,
    ValidationInfo,
    model_validator,
)

_TWINS = (("_km_s", "_m_s"), ("_km", "_m"))


def _from_config_folder(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path.cwd())
    if any(char < " " for char in str(path)):  # In "data\new", TOML reads \n as a line's end.
        raise ValueError("write a path with forward slashes, or inside 'single quotes'")
    try:
        return folder / path.expanduser()
    except RuntimeError as error:
        raise ValueError(f"there is no home folder {path.parts[0]}") from error


def _rising(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] > pair[1]:
        raise ValueError(f"{pair[0]:g} is above {pair[1]:g}; give the lower limit first")
    return pair


def _has_width(band: tuple[float, float]) -> tuple[float, float]:
    if band[0] >= band[1]:
        raise ValueError("the lower corner comes first, and must be below the upper one")
    return band


FileSetting = Annotated[Path, AfterValidator(_from_config_folder)]
"""A path, relative to the configuration file."""

Range = Annotated[tuple[float, float], AfterValidator(_rising)]

BandSetting = Annotated[tuple[PositiveFloat, PositiveFloat], AfterValidator(_has_width)]


def spellings(key: str) -> list[str]:
    """Return the names under which a field may be given.

    >>> spellings("depth_m"), spellings("band_hz")
    (['depth_km', 'depth_m'], ['band_hz'])
    """
    for kilo, plain in _TWINS:
        if key.endswith(plain):
            return [key.removesuffix(plain) + kilo, key]
    return [key]


def _thousandfold(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_thousandfold(item) for item in value]
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return round(value * 1000, 9) if is_number else value


class Section(BaseModel):
    """A strict, frozen table of keys. A field's docstring is its entry in the reference.

    Lengths and velocities are declared in metres (``_m``, ``_m_s``) and accepted in kilometres too.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    def __repr_args__(self) -> list[tuple[str | None, Any]]:
        """Show only the keys that differ from their defaults."""
        fields = type(self).model_fields
        return [(name, value) for name, value in self if value != fields[name].default]

    @model_validator(mode="before")
    @classmethod
    def _in_metres(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        values = dict(given)
        for key in cls.model_fields:
            twin = spellings(key)[0]
            if twin != key and twin in values:
                if key in values:
                    raise ValueError(f"give {twin} or {key}, not both")
                values[key] = _thousandfold(values.pop(twin))
        return values
