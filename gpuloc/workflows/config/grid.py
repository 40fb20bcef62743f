"""The [grid] section."""

from gpuloc.workflows.config.section import Section


class GridConfig(Section):
    """The volume searched."""
