"""The [model] section."""

from gpuloc.workflows.config.section import Section


class ModelConfig(Section):
    """Where travel times come from."""
