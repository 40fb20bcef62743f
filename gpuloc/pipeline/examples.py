"""The former names of what `demos` holds."""

from gpuloc.pipeline.demos import DEMOS as EXAMPLES
from gpuloc.pipeline.demos import START_NS
from gpuloc.pipeline.demos import Demo as Example

__all__ = ["EXAMPLES", "START_NS", "Example"]
