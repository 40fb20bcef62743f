"""The [reverse] section."""

from gpuloc.workflows.config.section import Section


class ReverseConfig(Section):
    """Time-reversal imaging."""
