"""The job `live`: detect and locate in records as they arrive.

A feed hands packets to a session, whose intake orders them. The front turns them into features
and raises alerts. Behind it, in a thread of their own, completed frames give the final events.
The logbook keeps the folder.
"""

from gpuloc.workflows.live.job import LiveLocator, live

__all__ = ["LiveLocator", "live"]
