"""The [imaging] section."""

from gpuloc.workflows.config.section import Section


class ImagingConfig(Section):
    """How features become events."""
