"""The [picks] section."""

from gpuloc.workflows.config.section import Section


class PicksConfig(Section):
    """Picking, and location from picks."""
