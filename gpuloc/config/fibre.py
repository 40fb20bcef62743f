"""The [fibre] section."""

from pydantic import PositiveFloat

from gpuloc.config.section import Section


class FibreConfig(Section):
    """How the channels of a fibre-optic cable become stations."""

    spacing_m: PositiveFloat | None = None
    """The length of fibre that is averaged into one station. By default, half the shortest S
    wavelength."""
    remove_common_mode: bool = True
    """Take the median over all stations off each sample: it is the interrogator's own noise."""
