"""Events with every field filled, for the tests of the writers."""

from dataclasses import astuple, replace

import numpy as np

from gpuloc.core.event import Event, Magnitude, Mechanism, Pick, StationMagnitude
from gpuloc.core.place import Place

TIME_NS = 1_408_838_468_920_000_000

LOCATED = Event(
    id="20140824000109140",
    time_ns=TIME_NS,
    place=Place(latitude=64.754563, longitude=-16.946445, depth_m=6012.5, x_m=-120.25, y_m=3.5),
    covariance_m2=np.array([[900.0, 200, -150], [200, 400, 300], [-150, 300, 2500]]),
    picks=(
        Pick(
            station="Z7.DYJN",
            phase="P",
            time_ns=TIME_NS + 2_000_000_000,
            uncertainty_s=0.02,
            snr=7.5,
            channel="HHZ",
            residual_s=-0.01,
        ),
        Pick(station="AK_RC01_--", phase="S", time_ns=TIME_NS + 3_500_000_000, weight=0.0),
    ),
    magnitude=Magnitude(
        value=1.11,
        kind="ML",
        uncertainty=0.2,
        stations=(
            StationMagnitude(station="Z7.DYJN", value=1.11, amplitude=2.5e-7),
            StationMagnitude(station="0012", value=3.0, amplitude=1e-5, rejected="an outlier"),
            StationMagnitude(station="NA", value=None, rejected="clipped"),
        ),
    ),
    mechanism=Mechanism(
        tensor=(0.0, 0.0, 0.0, 0.0, 0.0, -1.0),
        planes_deg=((0.0, 90.0, 0.0), (90.0, 90.0, 180.0)),
        fit=0.75,
    ),
    measures={
        "stations": 12,
        "gap_deg": 85.5,
        "nearest_station": "1107",
        "nearest_km": 11.1195,
        "rms_s": 0.04,
        "grade": "A",
    },
    flags=("edge", "ambiguous"),
)
FAILED = Event(
    id="=a/../b <é> ~1", time_ns=TIME_NS + 1000, reason='no data, in "any" window\nat all'
)
LABORATORY = Event(
    id="0007",
    time_ns=1_000_000_020,
    place=Place(x_m=0.071234, y_m=0.000012, depth_m=0.149999),
    covariance_m2=np.diag([1e-8, 4e-8, 9e-8]),
)


def in_full(*events):
    """Return every field of some events as text, in which NaN equals NaN."""
    return repr([astuple(replace(event, picks=tuple(event.picks))) for event in events])
