"""The [live] section."""

from gpuloc.workflows.config.section import Section


class LiveConfig(Section):
    """Real-time location."""
