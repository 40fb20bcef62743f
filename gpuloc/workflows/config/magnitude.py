"""The [magnitude] section."""

from gpuloc.workflows.config.section import Section


class MagnitudeConfig(Section):
    """The size of events."""
