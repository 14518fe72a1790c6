import pytest
from hypothesis import given
from hypothesis import strategies as st

from hpcopt.errors import InputError
from hpcopt.tasks.command.task import program_seed
from hpcopt.tasks.command.template import Template


@pytest.mark.parametrize(
    ("text", "value", "expected"),
    [
        ("a={{x}}, b={{  x }}", 3, "a=3, b=3"),
        ("{{ x }}", 2.0, "2.0"),
        ("{{ x }}", 1e-5, "1.0e-05"),
        ("{{ x }}", True, "true"),
        ("{{ x }}", "{{ x }} \\1 $HOME", "{{ x }} \\1 $HOME"),
        ("{{ x }}", [1, {"é": 0.1}], '[1, {"é": 0.1}]'),
        ("{{ x.a.b }}", {"a": {"b": 5}}, "5"),
        ("{{{ x }}} {{1, 2}, {3}}", 7, "{7} {{1, 2}, {3}}"),
        ('{{ "{{" }} x }}', 7, "{{ x }}"),
    ],
)
def test_values_are_written_as_text(text, value, expected):
    assert Template(text, "input").fill({"x": value}) == expected


@given(st.floats(allow_nan=False))
def test_floats_read_back_exactly(value):
    assert float(Template("{{ x }}", "input").fill({"x": value})).hex() == value.hex()


@pytest.mark.parametrize("text", ["{{ x }", "{{ x * 2 }}", "{{ x | round }}", "{{ }}"])
def test_a_near_miss_is_refused_with_its_line(text):
    with pytest.raises(InputError, match=r"input, line 3: .* is not a placeholder"):
        Template(f"{{{{\nx }}}}\n{text}\n", "input")


def test_seeds_are_positive_31_bit_numbers_that_never_change():
    assert [program_seed(key) for key in (0, 2**31 - 3, 2**31 - 2, 2**64 - 1)] == [1, 2**31 - 2, 1, 16]
