import numpy as np

from gpuloc.core.event import Event
from gpuloc.pipeline.blocks import in_order
from gpuloc.runtime.part import Part


def test_events_come_in_order_though_blocks_overlap_and_few_are_held():
    rng, read = np.random.default_rng(0), []

    def parts():
        for block in range(300):
            times_ns = 100 * block + rng.integers(-30, 130, rng.integers(3))
            read.extend(times_ns.tolist())
            events = [Event(id="", time_ns=time_ns) for time_ns in times_ns.tolist()]
            yield Part(events, {"block": np.full(len(events), block)})

    given = []
    for _, event in in_order(parts()):
        given.append(event.time_ns)
        assert len(read) - len(given) < 6
    assert given == sorted(read) != read
