from pathlib import PurePosixPath, PureWindowsPath

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpuloc.formats.atomic import atomic_path, safe_name, write_text


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    write_text(tmp_path / "a.csv", "old")
    with pytest.raises(OSError, match="disk"), atomic_path(tmp_path / "a.csv") as temporary:
        temporary.write_text("ne")
        raise OSError("the disk is full")
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("a.csv", "old")]


@given(st.sets(st.text(st.sampled_from("aA./\\:~ _-é\0\n"), max_size=4), max_size=60))
def test_names_stay_in_the_folder_and_apart_in_any_case(names):
    names |= {"..", ".", "", "/etc/passwd", "C:\\x", "nul", "con.txt", "x" * 999, safe_name("A")}
    safe = [safe_name(name) for name in names]
    assert len({name.lower() for name in safe}) == len(names)
    for name in safe:
        assert PurePosixPath(name).parts == PureWindowsPath(name).parts == (name,)
        assert name[0] not in ".-" and len(name) <= 100 and name not in ("nul", "con.txt")
