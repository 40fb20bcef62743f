import re
from pathlib import Path

from gpuloc import load_config
from gpuloc.config.keys import section_in, sections
from gpuloc.config.reference import meanings, reference

PAGE = Path(__file__).parents[2] / "docs" / "config.md"


def test_the_page_is_current():
    assert PAGE.read_text(encoding="utf-8") == reference(), "run: make docs"


def test_every_key_is_described():
    for _, model in sections():
        keys = {name for name, f in model.model_fields.items() if not section_in(f.annotation)}
        assert keys <= meanings(model).keys()


def test_the_example_loads(tmp_path):
    (tmp_path / "gpuloc.toml").write_text(re.search(r"```toml\n(.*?)```", reference(), re.S)[1])
    assert load_config(tmp_path).model.vp_m_s == 5500
