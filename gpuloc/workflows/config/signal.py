"""The [signal] section."""

from gpuloc.workflows.config.section import Section


class SignalConfig(Section):
    """How records become features."""
