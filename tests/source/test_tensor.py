import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpuloc.source.tensor import (
    BASIS,
    describe,
    double_couple,
    kagan_angle,
    nodal_planes,
    spread_double_couples,
)

planes = st.tuples(st.floats(0, 360), st.floats(0, 90), st.floats(-180, 180))
COUPLES = spread_double_couples(1000)


@given(planes)
def test_elements_follow_aki_and_richards(plane):
    strike, dip, rake = np.radians(plane)
    sin, cos = np.sin, np.cos
    rr = sin(2 * dip) * sin(rake)
    rt = -(cos(dip) * cos(rake) * cos(strike) + cos(2 * dip) * sin(rake) * sin(strike))
    rp = cos(dip) * cos(rake) * sin(strike) - cos(2 * dip) * sin(rake) * cos(strike)
    tt = -(sin(dip) * cos(rake) * sin(2 * strike) + rr * sin(strike) ** 2)
    tp = -(sin(dip) * cos(rake) * cos(2 * strike) + rr * sin(2 * strike) / 2)
    found = describe(7 * double_couple(plane), 1.0).tensor
    assert found == pytest.approx((rr, tt, -rr - tt, rt, rp, tp), abs=1e-9)


@given(planes)
def test_both_nodal_planes_give_the_tensor_back(plane):
    tensor = double_couple(plane)
    for found in nodal_planes(tensor):
        assert double_couple(found) == pytest.approx(tensor, abs=1e-6)


def test_kagan_angle_of_known_pairs():
    strike_slip, thrust = double_couple((0, 90, 0)), double_couple((0, 45, 90))
    assert kagan_angle(strike_slip, -strike_slip) == pytest.approx(90)
    assert kagan_angle(thrust, double_couple((0, 60, 90))) == pytest.approx(15)
    assert kagan_angle(np.diag([1.0, 0, -1]), np.diag([0.0, -1, 1])) == pytest.approx(120)


@given(planes)
def test_the_spread_of_double_couples_leaves_no_hole(plane):
    tensor = double_couple(plane)
    assert min(kagan_angle(tensor, COUPLES).min(), kagan_angle(-tensor, COUPLES).min()) < 15


def test_the_basis_is_orthonormal():
    assert np.einsum("aij,bij->ab", BASIS, BASIS) == pytest.approx(np.eye(6))
