from gpuloc.formats import tar

FILES = [("a", b"1" * 600), ("long/" * 30, b""), ("a", b"3")]


def held(path):
    return [(name, tar.read(path, extent)) for name, extent in tar.members(path)]


def test_a_file_cut_anywhere_keeps_its_whole_members_and_grows_again(tmp_path):
    extents = tar.append(path := tmp_path / "a.tar", FILES)
    assert extents == [extent for _, extent in tar.members(path)]
    whole, ends = path.read_bytes(), [1536, 3072, 4096]
    for length in range(0, len(whole) + 1, 128):
        path.write_bytes(whole[:length])
        kept = FILES[: sum(end <= length for end in ends)]
        assert held(path) == kept
        tar.mend(path)
        tar.append(path, [("new", b"4")])
        assert held(path) == [*kept, ("new", b"4")]


def test_a_damaged_header_costs_only_its_member(tmp_path):
    tar.append(path := tmp_path / "a.tar", FILES)
    path.write_bytes(b"?" + path.read_bytes()[1:])
    assert held(path) == FILES[1:]
