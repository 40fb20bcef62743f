"""The [mechanism] section."""

from gpuloc.workflows.config.section import Section


class MechanismConfig(Section):
    """Moment-tensor imaging."""
