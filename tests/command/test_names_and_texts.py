"""Texts that look like numbers, and names that cannot be stored. All output is synthetic."""

import math

import pytest

from hpcopt.errors import InputError
from hpcopt.tables.programs.output import read_output

FORMS = [
    'id = "TEXT"\nx = 1',
    "x = 1, id = 'TEXT'  # a remark",
    'id="TEXT"; x=1\r\n',
    '[1] "id = \\"TEXT\\""\r\n[1] "x = 1"\r\n',
    '{"id": "TEXT", "x": 1}',
    'x,id\n1,"TEXT"\n',
    '"","x","id"\n"1",1,"TEXT"\n"2",2,"TEXT"\n',
    '"x";"id"\n1;"TEXT"\n',
    '"x" "id"\n1 "TEXT"\n',
]


def read(text):
    warnings = []
    found = read_output(text.encode(), None, warnings.append)
    return {name: one.values.tolist() if hasattr(one, "dims") else one for name, one in found.items()}, warnings


@pytest.mark.parametrize("form", FORMS)
def test_a_quoted_text_stays_a_text(form):
    for text in ("007", "12d3", "12e3", "NA", "TRUE", "12345678901234567890", "a = 3, # b"):
        found, warnings = read(form.replace("TEXT", text))
        assert (found["id"], sorted(found), warnings) == (text, ["id", "x"], [])
    found, (warning,) = read(form.replace("TEXT", "1.10"))
    assert found["id"] == "1.10"
    assert "'id' is in quotes" in warning


def test_quoted_codes_label_rows():
    found = read_output(b'"district","n"\n"007",5\n"12",6\n', None, pytest.fail)
    assert found["n"].sel(district="007") == 5


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('{"x": "2.50", "id": "007", "land": "NA"}', {"x": 2.5, "id": "007", "land": "NA"}),
        ('"x","id","land"\n"2.50","007","NA"\n', {"x": [2.5], "id": "007", "land": "NA"}),
        ('{"x": 1, "t": "Inf", "a": [1, "-Inf"]}', {"x": 1, "t": math.inf, "a": [1, -math.inf]}),
        ('day,x\n1,"2.50"\n2,"3.00"\n', {"day": [1, 2], "x": [2.5, 3]}),
        ("day,2.5%,97.5%\n1,2,3\n", {"day": [1], "2.5%": [2], "97.5%": [3]}),
    ],
)
def test_numbers_stay_numbers_where_quotes_cannot_mean_text(text, expected):
    assert read(text) == (expected, [])


@pytest.mark.parametrize("text", ['[1] "007"', 'x,id\n1,"007"\n2,"008"\n', 'id = "007'])
def test_a_code_that_cannot_be_stored_is_not_made_a_number(text):
    with pytest.raises(InputError):
        read(text)


@pytest.mark.parametrize("name", ["cost/day", "95%_upper", "R0,eff", "peak day", "β*", "a:b", "x{1}", '"y"', "$cost"])
def test_a_name_that_is_not_stored_is_warned_of(name):
    for text in (f"x = 1\n{name} = 3", f"x = 1\n{name}=high\n"):
        found, (warning,) = read(text)
        assert found == {"x": 1}
        assert f"nothing is stored for {name!r}:" in warning


def test_a_table_is_found_though_its_first_and_last_rows_have_no_number():
    found, _ = read("x = 1\ndate,cases\n2020-03-01,\n2020-03-02,8\n,\n")
    assert found["cases"] == pytest.approx([math.nan, 8], nan_ok=True)
    with pytest.raises(InputError, match="'n/a' under 'cases'"):
        read("x = 1\ndate,cases\n2020-03-01,n/a\n2020-03-02,8\n")


def test_a_result_that_a_text_would_swallow_is_warned_of():
    assert "'cost/day'" in read("mode = fast, cost/day = 3")[1][0]


def test_rules_and_comparisons_in_a_log_are_not_warned_of():
    assert read("=====\n== start ==\nif a <= b => go\n# n/2 = 3\nx = 1\n") == ({"x": 1}, [])
