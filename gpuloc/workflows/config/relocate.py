"""The [relocate] section."""

from gpuloc.workflows.config.section import Section


class RelocateConfig(Section):
    """Relative relocation."""
