"""Reading what programs print. All of it is synthetic."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hpcopt.errors import InputError
from hpcopt.tables.programs.output import read_output

TABLE = {"day": [0, 1], "cases": [2.5, 1000]}


def read(text, file=None, warn=pytest.fail):
    found = read_output(text if isinstance(text, bytes) else text.encode(), file, warn)
    if not isinstance(found, dict):
        return found
    return {name: value.values.tolist() if hasattr(value, "dims") else value for name, value in found.items()}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("3.2", 3.2),
        ("  -1.0D+03\r\n", -1000),
        ("0.3000-119\n", 3e-120),
        ("0x1.8p+1\n", 3),
        ("[1] 3.2\n", 3.2),
        ("-Infinity", -math.inf),
        ("\x1b[32m7\x1b[0m\n", 7),
        ("Starting\n42\nFinished in 3 s\n", 42),
        ("10%\r100%\r\n*****\n42\n", 42),
        ("\ufeff42\r\n", 42),
        ("42\r\n".encode("utf-16"), 42),
        ("Run 3 of 4\npeak = 1.5\n\nsize=7  # people\nDone.\n", {"peak": 1.5, "size": 7}),
        (" a=   3.0000      b=           7\n", {"a": 3, "b": 7}),
        ("&OUT\n PEAK= 2.5D0 ,\n /\n", {"PEAK": 2.5}),
        ('[1] "peak = 3"\n', {"peak": 3}),
        ("outcome = died out\nhit = TRUE\nwhy = 'a = b'", {"outcome": "died out", "hit": 1, "why": "a = b"}),
        ('log\n{\n "a": [1, "Inf"],\n "b": {"c": "2.5"}\n}\nbye\n', {"a": [1, math.inf], "b": {"c": 2.5}}),
        ("day,cases\n0,2.5\n1,1e3\n", TABLE),
        ("Starting\nday, cases\r\n0, 2.5\r\n1, 1.0D+03\r\nAll done\r\n", TABLE),
        ('"","day","cases"\n"1",0,2.5\n"2",1,1000\n', TABLE),
        ('"";"day";"cases"\n"1";0;2,5\n"2";1;1000\n', TABLE),
        (",day,cases\n0,0,2.5\n1,1,1000\n", TABLE),
        ("day;cases;\n0;2.5;\n1;1000;\n", TABLE),
        ("a;b\n1;2.500\n2;3.125\n", {"a": [1, 2], "b": [2.5, 3.125]}),
        ("day\tcases\n0\t2.5\n1\t1000\n", TABLE),
        ("# day cases\n   0   2.5\n   1   1000\n", TABLE),
        ("day,cases\n0,2.5\n1,1000\npeak = 1000\n", TABLE | {"peak": 1000}),
        ("day,cases,end\n0,2.5,extinct\n1,1000,extinct\n", TABLE | {"end": "extinct"}),
        ('"x"\n1\n2\n', {"x": [1, 2]}),
    ],
)
def test_results_are_found(text, expected):
    assert read(text) == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "is empty"),
        ("Result: 3.2\n", "holds no result"),
        ("1\n2\n", "line 2, '2', is a second number"),
        ("steps\n1\n2\n", "second number"),
        ("3,2\n", "not one plain number"),
        ("[1] 1 2 3\n", "not one plain number"),
        ("[1, 2]\n5\n", "not one plain number"),
        ("r0 = 2\n42\n", "has no name"),
        ("x = 1\nx = 2\n", "a second time"),
        ("x = 1,234\n", "decimal point"),
        ("x = 12 people\n", "no unit"),
        ("x = *****\n", "expected one number"),
        ("x = 1_000\n", "expected one number"),
        ("x =\n", "expected one number"),
        ('{"a": 1}\n{"b": 2}\n', "second JSON object"),
        ('{"a": 1, "a": 2}', "key twice"),
        ('{"a": [1,\n2\n', "no valid JSON"),
        ("{'a': 1}", "no valid JSON"),
        ('{"a":' * 5000, "no valid JSON"),
        ('[\n{"a": 1},\n{"a": 2}\n]', "has more after"),
        ("a,b\n1,2\n3\n", "does not fit"),
        ("a,b\n1,2\nwarning\n3,4\n", "does not fit"),
        ("a,b\n1,2\n\na,b\n3,4\n", "'a' under 'a'"),
        ("a,b\n1,2\nc,d,e\n3,4,5\n", "second table"),
        ("a,b\n1,2,5\n", "no headings that fit"),
        ("a,a\n1,2\n", "a second time"),
        ("a,,b\n1,2,3\n", "without a heading"),
        ("a b\n1 2\n*** ***\n", "not a number"),
        ("a,b\n1,***\n", "not a number"),
        ('a,b\n1,"1,200"\n', "not a number"),
        ("a;b\n1.200;3\n560;4\n", "thousands mark"),
        ("a;b\n1,200;3\n", "thousands mark"),
        ("a;b\n1.200;3,5\n", "thousands mark"),
        ("date,cases\nMay 1,n/a\nMay 2,3\n", "may be the headings"),
        ("group,n\nx,1\nx,2\n", "differ in every row"),
        ("n,group\n1,x\n2,y\n", "varying text"),
        ("\x00\x01\x02\x03 42", "not a text file"),
    ],
    ids=lambda value: value[:20],
)
def test_what_is_ambiguous_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


def test_a_csv_file_may_have_one_column_and_gaps():
    assert read('x\n1\nNA\n""\n4\n', "result.csv") == {"x": pytest.approx([1, math.nan, math.nan, 4], nan_ok=True)}


def test_a_first_column_of_text_labels_the_rows():
    found = read_output(b"date,cases\n2020-03-01,5\n2020-03-02,8\n", None, pytest.fail)
    assert found["cases"].sel(date="2020-03-02") == 8


def test_a_name_with_spaces_is_not_dropped_in_silence():
    warnings = []
    assert read("peak day = 3\nsize = 4\n", warn=warnings.append) == {"size": 4}
    assert "one word" in warnings[0]


def test_lines_and_names_are_limited(monkeypatch):
    with pytest.raises(InputError, match="limit of 1,000 names"):
        read("".join(f"x{index} = 1\n" for index in range(1001)))
    monkeypatch.setattr("hpcopt.tables.programs.output.MOST_LINES", 5)
    with pytest.raises(InputError, match="more than 5 lines"):
        read("log\n" * 6 + "1")


@given(st.lists(st.sampled_from([*'ab1.,;= \t\n\n"{}#*-', "NA", "[1] ", "a,b\n", "1,2\n"]), max_size=14).map("".join))
def test_any_text_gives_a_result_or_a_message(text):
    try:
        found = read(text, "result.csv", warn=str)
    except InputError as error:
        found = str(error)
    assert isinstance(found, float | dict) or "result.csv" in found
