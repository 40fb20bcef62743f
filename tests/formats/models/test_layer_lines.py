"""NonLinLoc's LAYER lines as a model."""

import pytest

from gpuloc.core.errors import InputError
from gpuloc.formats.models.velocity import likely_interpolation, read_profile

CONTROL = """# LAYER depth Vp_top Vp_grad Vs_top Vs_grad p_top p_grad
VGGRID 2 301 40 0.0 0.0 -1.0 1.0 1.0 0.5 SLOW_LEN
LAYER   -1.0  4.00 0.10   2.30 0.05  2.7 0.0
#LAYER   2.0  9.00 0.00   5.00 0.00  2.7 0.0
  LAYER  4.0  6.00 0.02   3.50 0.00  2.7 0.0
"""


def read(folder, text, vp_vs=None):
    (folder / "nlloc.in").write_text(text)
    return read_profile(folder / "nlloc.in", None, vp_vs)


def test_each_layer_has_its_gradient_down_to_the_base_of_the_grid(tmp_path):
    model = read(tmp_path, CONTROL)
    depths_m = [-5000, 1000, 3999.999, 4000, 14_000, 50_000]
    assert model.at_depth(depths_m, "P") == pytest.approx([4000, 4200, 4500, 6000, 6200, 6300])
    assert model.at_depth(depths_m, "S") == pytest.approx([2300, 2400, 2550, 3500, 3500, 3500])
    assert likely_interpolation(tmp_path / "nlloc.in") is None


def test_zeros_for_s_take_a_ratio(tmp_path):
    model = read(tmp_path, "LAYER 0 4 0 0 0 2.7 0\nLAYER 3 6 0 0 0 2.7 0\n", vp_vs=2)
    assert model.at_depth([2999, 3000], "S").tolist() == [2000, 3000]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("LAYER 9 7 0", "line 6: this is no layer"),
        ("LAYER 1 7 0 4 0 2.7 0", "line 6: the depths are out of order"),
        ("LAYER 9 7000 0 4000 0 2.7 0", "which no rock has"),
        ("POLYGON2 1 4 0 5 0 3 0 2.7 0", "line 6: POLYGON2 makes this more than a 1-D model"),
    ],
)
def test_faults_are_named(tmp_path, line, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, CONTROL + line)
