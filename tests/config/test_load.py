import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpuloc import InputError, load_config
from gpuloc.config.keys import sections
from gpuloc.config.section import spellings

MODEL = "[model]\nvp_km_s = 5\nvs_km_s = 3\n"


def load(folder, text, encoding="utf-8"):
    (folder / "gpuloc.toml").write_bytes(text.encode(encoding))
    return load_config(folder / "gpuloc.toml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_any_encoding_gives_the_same_config(tmp_path, encoding):
    text = f'stations = "Bárðarbunga.csv"\n{MODEL}'.replace("\n", "\r\n")
    config = load(tmp_path, text, encoding)
    assert config.stations == tmp_path / "Bárðarbunga.csv"
    assert config.model.vp_m_s == 5000


def test_a_folder_stands_for_the_file_in_it(tmp_path):
    assert load(tmp_path, MODEL) == load_config(tmp_path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "[grid]\nspacng_km = 1",
            "line 5: unknown key spacng_km in [grid]. Did you mean spacing_km?",
        ),
        ("[grid]\nspacing = 1", "Did you mean spacing_km?"),
        (
            "[grid]\nband_hz = [1, 2]",
            "line 5: unknown key band_hz in [grid]. It belongs in [signal].",
        ),
        ("spacng_km = 1", "Did you mean spacing_km, in [grid]?"),
        ('stations = "s.csv"', "It belongs at the top of the file"),
        ("[gird]\nspacing_km = 1", "line 4: unknown key gird. Did you mean grid?"),
        ("[grid]\nqqq = 1", "The keys here are latitude, longitude"),
        ("[grid]\nspacing_km = -0.5", "line 5: spacing_km = -0.5 must be above 0."),
        ("[grid]\n\nspacing_m = 0", "line 6: spacing_m = 0 must be above 0."),
        ("[grid]\ndepth_km = [16, -2]", "depth_km = [16, -2]: 16 is above -2;"),
        ("[grid]\ndepth_km = [16]", "depth_km = [16] must have more items."),
        ("[grid]\ndepth_km = 16", "depth_km = 16 must be a list in [brackets]."),
        ("[grid]\ndepth_km = [0, nan]", "must have each item be a finite number."),
        ("[grid]\ndepth_km = [0, 1]\ndepth_m = [0, 1]", "give depth_km or depth_m, not both."),
        ('[grid]\nspacing_km = "0.5"', 'line 5: spacing_km = "0.5" must be given in numbers'),
        ("[grid]\nspacing_km = true", "must be given in numbers"),
        ("[grid]\nlatitude = [170, 171]", "Are latitude and longitude swapped?"),
        ('interpolation = "cubic"', 'must be "linear" or "layers".'),
        ("[grid]\nspacing_km = 0,5", "Write a decimal with a point"),
        ('cubes = "C:\\data\\x.h5"', "Write a path with forward slashes"),
        ('cubes = "data\\new.h5"', "write a path with forward slashes"),
        ('cubes = "~no-such-user/x.h5"', "there is no home folder ~no-such-user."),
        ("vp_vs\N{NO-BREAK SPACE}= 2", "one is a no-break space"),
        ("cubes = x.h5", 'Put text inside "quotes".'),
        ("vp_km_s = 6\n", "line 4: this is given twice."),
    ],
)
def test_a_fault_is_told_in_the_words_typed(tmp_path, text, message):
    with pytest.raises(InputError) as caught:
        load(tmp_path, MODEL + text)
    assert str(caught.value).startswith(f"{tmp_path / 'gpuloc.toml'}, line ")
    assert message in str(caught.value)


def test_an_empty_or_absent_file_is_refused(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        load_config(tmp_path)
    with pytest.raises(InputError, match=r"there is no \[model\]"):
        load(tmp_path, "")


KEYS = [
    ".".join((*table, key))
    for table, model in sections()
    for name in model.model_fields
    for key in spellings(name)
]
VALUES = ["0", "-1", "1e400", "true", '"a"', '""', "[]", "[1]", "[2, 1]", '["a", 1]', "[[1]]", "{}"]
VALUES += ["{ P = 1 }", "2020-01-01", "[1, 2, 3, 4]", "[{ a = 1 }]"]


def test_no_value_of_any_key_gives_a_traceback(tmp_path):
    refused = 0
    for number, key in enumerate(KEYS):
        for value in VALUES[number % 2 :: 2]:
            try:
                load(tmp_path, f'model.file = "m.csv"\n{key} = {value}\n')
            except InputError as error:
                assert "gpuloc.toml, line " in str(error)
                refused += 1
    assert refused > len(KEYS)


@given(st.text('[]{}=".,#\n model_km1', max_size=30))
def test_any_text_without_a_model_is_refused(tmp_path_factory, text):
    with pytest.raises(InputError):
        load(tmp_path_factory.getbasetemp(), text)
