"""One run of a job: its output folder, its finished parts and its final catalogue."""

from gpuloc.workflows.result import Result
from gpuloc.workflows.run.part import Part
from gpuloc.workflows.run.run import Run

__all__ = ["Part", "Result", "Run"]
