"""A table that a program wrote is read a column at a time, and must give what its cells do."""

import math

from hypothesis import given
from hypothesis import strategies as st

from gpuloc import InputError
from gpuloc.formats.tabular.cells import DURATION
from gpuloc.formats.tabular.table import Table, read_table
from gpuloc.formats.tabular.time_columns import TIME_COLUMNS, read_times
from gpuloc.formats.times import parse_time

COLUMNS = {"name": (), "lag": (), **TIME_COLUMNS}
NAMES = st.sampled_from(["a", "0012", " b ", "'=c", "", "Total", "#x", "name", "s", "d,e"])


class ByCell(Table):
    def _plain_numbers(self, found, default):
        return None


def outcome(text, kind):
    try:
        table = read_table("t.csv", COLUMNS, text)
        table.__class__ = kind
        lines = [table.line(row) for row in range(len(table))]
        return repr(
            (lines, table.texts("name", ""), table.quantities("lag", DURATION, math.nan).tolist())
        )
    except InputError as error:
        return str(error)


@given(st.lists(st.tuples(NAMES, st.text("-+.019e ", max_size=5)), max_size=4))
def test_columns_at_once_are_as_cell_by_cell(rows):
    text = "name,lag_ms\n" + "".join(f"{name},{lag}\n" for name, lag in rows)
    assert outcome(text, Table) == outcome(text + "# A remark.\n", ByCell)


def test_times_at_once_are_as_one_by_one():
    usual = ["1969-12-31T23:59:59.000000001Z", "2024-02-29T00:00:01Z", "1700-01-01T00:00:00.5Z"]
    for texts in (usual, [*usual, "2016-12-31T23:59:60.25Z"], [*usual, "2024-02-29T24:00:00Z"]):
        table = read_table("t.csv", COLUMNS, "\n".join(["time", *texts]))
        assert read_times(table) == list(map(parse_time, texts))
