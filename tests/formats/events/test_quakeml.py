from dataclasses import replace
from pathlib import Path

import numpy as np
import obspy
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lxml import etree
from obspy.core import event as obspy_event
from scipy.special import chdtri

from gpuloc.core.errors import InputError
from gpuloc.core.place import Projection
from gpuloc.formats.events import ellipsoid
from gpuloc.formats.events.catalog import read_catalog
from gpuloc.formats.events.quakeml import to_obspy, write_quakeml
from tests.formats.events.examples import FAILED, LABORATORY, LOCATED, TIME_NS, in_full


@pytest.fixture(scope="module")
def schema():
    return etree.RelaxNG(file=str(Path(obspy.__file__).parent / "io/quakeml/data/QuakeML-1.2.rng"))


def test_a_valid_file_that_is_read_back(tmp_path, schema):
    write_quakeml([LOCATED, FAILED, LABORATORY], tmp_path / "events.xml")
    schema.assertValid(etree.parse(tmp_path / "events.xml"))
    located, failed, local = read_catalog(tmp_path / "events.xml")
    assert (located.id, located.time_ns, located.flags) == (LOCATED.id, TIME_NS, LOCATED.flags)
    assert (located.place.latitude, located.place.depth_m) == (64.754563, 6012.5)
    assert located.picks == LOCATED.picks
    assert located.magnitude == replace(LOCATED.magnitude, stations=())
    assert in_full(failed) == in_full(FAILED)
    assert (repr(local.place), local.time_ns) == (repr(LABORATORY.place), LABORATORY.time_ns)


@given(st.text(min_size=1))
def test_any_name_gives_a_valid_file(tmp_path_factory, schema, name):
    path = tmp_path_factory.getbasetemp() / "names.xml"
    pick = replace(LOCATED.picks[0], station=name, phase=name, channel=name)
    write_quakeml([replace(LOCATED, id=name, picks=(pick,), flags=(name,))], path)
    schema.assertValid(etree.parse(path))


def test_what_obspy_finds():
    event, failed = to_obspy([LOCATED, FAILED])
    origin, magnitude = event.preferred_origin(), event.preferred_magnitude()
    quality = origin.quality
    assert (quality.used_station_count, quality.azimuthal_gap) == (12, 85.5)
    assert (quality.standard_error, quality.minimum_distance) == (0.04, 0.1)
    assert origin.depth_errors.uncertainty == 50
    assert origin.latitude_errors.uncertainty == pytest.approx(20 / 111_195)
    assert [arrival.time_weight for arrival in origin.arrivals] == [1, 0]
    assert [share.weight for share in magnitude.station_magnitude_contributions] == [1, 0]
    mechanism = event.preferred_focal_mechanism()
    assert mechanism.nodal_planes.nodal_plane_2.rake == 180
    assert mechanism.moment_tensor.tensor.m_tp == -1
    assert not failed.origins and "no data" in failed.comments[0].text


def turn(start, end, angle_deg):
    """Return the rotation of one axis towards another."""
    cos, sin = np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))
    matrix = np.eye(3)
    matrix[np.ix_([start, end], [start, end])] = [[cos, -sin], [sin, cos]]
    return matrix


@given(st.integers(0, 1000))
def test_the_ellipsoid_rebuilds_the_covariance(seed):
    root = np.random.default_rng(seed).normal(size=(3, 3))
    covariance = root @ root.T
    *semi_axes_m, plunge_deg, azimuth_deg, rotation_deg = ellipsoid.ellipsoid(covariance)
    axes = turn(0, 1, azimuth_deg) @ turn(0, 2, plunge_deg) @ turn(1, 2, rotation_deg)
    variances = np.square(semi_axes_m) / chdtri(3, 0.32)
    np.testing.assert_allclose(axes * variances @ axes.T, covariance, atol=1e-5)
    largest = np.linalg.eigvalsh(covariance[:2, :2])[1] * chdtri(2, 0.32)
    assert ellipsoid.ellipse(covariance)[1] ** 2 == pytest.approx(largest)


def test_a_rotated_frame_is_turned_to_north():
    projection = replace(Projection.centred(64.75, LOCATED.place.longitude), rotation_deg=30)
    along_y = replace(LOCATED, covariance_m2=np.diag([1.0, 100, 4]))
    region = to_obspy([along_y], projection)[0].origins[0].origin_uncertainty
    assert region.azimuth_max_horizontal_uncertainty == pytest.approx(30, abs=0.01)


def test_catalogues_of_others():
    early, late = (
        obspy_event.Origin(time=obspy.UTCDateTime(n), latitude=1, longitude=190, depth=5000)
        for n in (1, 2)
    )
    first = obspy_event.Event(
        resource_id="smi:example.org/query?eventid=0042",
        origins=[early, late],
        preferred_origin_id=late.resource_id,
    )
    [event] = read_catalog(obspy.Catalog([first]))
    assert (event.id, event.time_ns, event.place.longitude) == ("0042", 2_000_000_000, -170)
    with pytest.raises(InputError, match="several events have the id"):
        read_catalog(obspy.Catalog([first, first]))
    with pytest.raises(InputError, match="event b: it has no origin time"):
        read_catalog(obspy.Catalog([obspy_event.Event(resource_id="smi:local/b")]))
