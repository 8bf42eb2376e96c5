import numpy as np
import pytest
from hypothesis import given, strategies as st

import evodyn as ed
from evodyn.cli import _parsing


@given(st.lists(st.floats(allow_nan=False), min_size=1, max_size=5))
def test_values_come_back_exactly(numbers):
    text = ",".join(map(repr, numbers))
    assert _parsing.value(text, "") == (numbers if len(numbers) > 1 else numbers[0])
    assert _parsing.axis(text, "") == numbers


@given(
    st.integers(-9999, 9999),
    st.integers(-999, 999).filter(bool),
    st.integers(0, 200),
    st.integers(0, 6),
)
def test_a_range_holds_its_stop_and_the_decimals_that_were_typed(first, step, count, places):
    found = _parsing.axis(
        ":".join(f"{v}e-{places}" for v in (first, first + count * step, step)), ""
    )
    assert found == [float(f"{first + k * step}e-{places}") for k in range(count + 1)]


@given(st.text("0123456789.,:/-+einfa_ ", max_size=14))
def test_any_text_gives_numbers_or_a_message(text):
    for parse in (_parsing.value, _parsing.interval):
        try:
            found = parse(text, "--option")
        except ed.InputError as error:
            assert "--option" in str(error)
        else:
            assert not np.isnan(np.array(found[:2] if parse is _parsing.interval else found)).any()


@pytest.mark.parametrize(
    "text", ["1:2", "1:2:0", "2:1:0.1", "0:1:1e-12", "1,,2", "nan", "1_0", "0:inf:1"]
)
def test_bad_ranges(text):
    with pytest.raises(ed.InputError, match="--vary r"):
        _parsing.axis(text, "--vary r")
