import math
import sys

import pytest

from bench.__main__ import main, show
from bench.harness import Figure, measure, score
from gpuloc import GpulocError


@pytest.mark.parametrize(("value", "code"), [(1, 1), (2, 0), (3, 0), (4, 1), (math.nan, 1)])
def test_a_miss_exits_1(value, code, capsys):
    assert show([Figure("note", 9), Figure("speed", value, at_least=2, at_most=3)]) == code
    assert "≥ 2, ≤ 3" in capsys.readouterr().out


def test_an_unknown_name_lists_the_benchmarks(capsys):
    assert main(["harness"]) == 2
    assert "\n  kernel " in capsys.readouterr().out


def test_an_unknown_part_lists_the_parts(capsys):
    assert main(["tables", "errors", "eras"]) == 2
    assert "no part eras. Use errors, opening" in capsys.readouterr().err


def test_memory_is_that_of_the_process_measured():
    small = measure([sys.executable, "-IS", "-c", "pass"])
    large = measure([sys.executable, "-IS", "-c", "b'1' * 50_000_000"])
    assert large.peak_mb - small.peak_mb == pytest.approx(50, abs=5)
    with pytest.raises(GpulocError, match="broken"):
        measure([sys.executable, "-IS", "-c", "raise SystemExit('broken')"])


def test_a_reference_scores_perfectly_against_itself(real_data):
    scores = score("toc2me", real_data / "toc2me" / "reference.csv")
    assert (scores["found"], scores["epicentre_p80_km"]) == (2, 0)
