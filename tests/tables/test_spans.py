"""The quick ways to read and write plain text give what the general ones do."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dgff_torch.tables import digits
from dgff_torch.tables.spans import Spans

CELLS = st.sampled_from(["", "", "1.5", "-20", "NA", "a b", "aéa"])
ROWS = st.lists(st.lists(CELLS, min_size=3, max_size=3), min_size=1, max_size=6)


@given(ROWS, st.sampled_from(",;\t|"), st.sampled_from([[0, 1, 2], [1, 2], [0, 2]]))
def test_cells_are_those_of_a_split_and_can_be_replaced(rows, separator, columns):
    spans = Spans.of("\n".join(map(separator.join, rows)), separator, 3)
    assert [column.to_pylist() for column in spans] == list(map(list, zip(*rows, strict=True)))
    written = spans.cells(columns, np.flatnonzero(~spans.empty(columns)))
    assert written.to_pylist() == [row[i] for row in rows for i in columns if row[i]]

    empty = np.flatnonzero(spans.empty(columns))
    text = spans.replaced(columns, empty, digits.render(np.full(len(empty), 0.25)))
    filled = [[c or "0.25" * (i in columns) for i, c in enumerate(row)] for row in rows]
    assert text.to_pybytes().decode() == "".join(separator.join(row) + "\n" for row in filled)


@pytest.mark.parametrize(
    "text", ['1,"2"', "1, 2", "1,2\t", "1,2\xa0", "1,2\n3", "1,2,3\n4", "1,2\n\n3,4", "1\n2"]
)
def test_text_that_needs_a_parser_is_left_to_one(text):
    assert Spans.of(text, ",", 2) is None


def test_numbers_of_any_size_get_ten_digits_and_no_idle_zeros():
    random = np.random.default_rng(0)
    values = random.normal(size=20_000) * 10.0 ** random.integers(-4, 9, 20_000)
    tens = 10.0 ** np.arange(-3, 9)
    values = np.concatenate([values, values.round(1), values.round(), tens, tens * (1 - 1e-12)])
    values = values[np.abs(values) > 1e-5]
    expected = [np.format_float_positional(v, 10, False, False, "-") for v in values]
    found = digits.render(values).to_pylist()
    assert found == expected
    assert found == digits.exactly(digits.rounded(values)).to_pylist()
    odd = np.array([np.nan, 0, -0.5, 1e30])
    assert digits.render(odd, ",").to_pylist() == ["", "0", "-0,5", "1e+30"]
    assert digits.render(odd[:0]).to_pylist() == []
