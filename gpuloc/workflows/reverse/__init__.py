"""The job `reverse`: locate events by sending their records back through the model."""

from gpuloc.workflows.reverse.job import reverse

__all__ = ["reverse"]
