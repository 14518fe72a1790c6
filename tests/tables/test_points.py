import pytest

from hpcopt.errors import InputError
from hpcopt.tables.points import read_points

POINTS = {"R0": [1500.5, 1.125, 2.0], "size": [10, 2000, -3], "elitist": [True, False, True], "tag": ["é", "a,b", "NA"]}


def test_types_and_case_however_saved(table, saved):
    rows = [list(POINTS), *zip(*POINTS.values(), strict=True)]
    assert repr(read_points(table(saved(rows))).columns) == repr(POINTS)


def test_blank_cells_however_saved(table, saved):
    points = {"rule": ["a", "b", None, "b"], "size": [None, 20, 3, None], "on": [None, True, None, False]}
    rows = [["" if cell is None else cell for cell in row] for row in zip(*points.values(), strict=True)]
    found = read_points(table(saved([list(points), *rows])))
    assert repr(found.columns) == repr(points)
    assert any("a blank cell keeps the default" in note for note in found.notes)
    assert any("stands alone in its row ('a'" in note for note in found.notes)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("p\n0,5\n1\n2\n", {"p": [0.5, 1.0, 2.0]}),
        ("My sweep\np\n1.125\n", {"p": [1.125]}),
        ("# p q\n1e-3   2\n5.0e-1 4\n", {"p": [0.001, 0.5], "q": [2, 4]}),
        ("# p,q\n1,2\n", {"p": [1], "q": [2]}),
        (",solver.stall\n0,5\n1,7\n", {"solver.stall": [5, 7]}),
        ("seed,id\n9007199254740993,007\n", {"seed": [9007199254740993], "id": ["007"]}),
        ("colour,rule\n#ff0000,sum\n#00ff00,total\n", {"colour": ["#ff0000", "#00ff00"], "rule": ["sum", "total"]}),
        ("rule\nsource\nthe last one\n", {"rule": ["source", "the last one"]}),
    ],
)
def test_shapes(table, text, expected):
    assert repr(read_points(table(text)).columns) == repr(expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("p,q\n1,2\n3\n", "row 3: no value under 'q', and the row has fewer cells"),
        ("p,q,notes\n1,2,\n,,see above\n", "row 3: no value under 'p', 'q'. Remove the row"),
        ("rule,q\na,2\nSecond batch,\nb,3\n", "row 3: .*'Second batch' looks like a heading"),
        ("rule,p,q\na,1,2\nb,1,3\nTotal,,5\n", "row 4: .*'Total' looks like"),
        ("rule,q\na,2\nrule,\nb,3\n", "row 3: .*'rule' looks like"),
        ("p,q\n1,\n2,\n3,\n4,0.5\n5,O.7\n", "row 6: 'O.7' under 'q' is not a number"),
        ("p,q\n0.5,1\nO.7,2\n", "row 3: 'O.7' under 'p' is not a number"),
        ("p,q\n50%,1\n", "row 2: '50%' under 'p' is not a number"),
        ("p,p\n1,2\n", "two columns are headed 'p'"),
        ("p,,q\n1,2,3\n", "row 2: .* without a heading"),
        ("p;q\n1,125;2\n", "could be 1125"),
        ("1,2\n3,4\n", "found no header"),
        ("\n", "is empty"),
        ("<!DOCTYPE html>\n<p>", "is a web page"),
        ("p,town\n1,Москва\n".encode("cp1251"), "row 2: .* may be misread.*encoding = "),
    ],
)
def test_messages(table, content, message):
    with pytest.raises(InputError, match=message):
        read_points(table(content))


def test_remarks_become_a_parameter_without_reading_the_file_again(table):
    source = table("x,label\n1,a\n2,\n")
    first = read_points(source)
    source.path.unlink()
    again = read_points(source, ["label"], first.table)
    assert (first.remarks, first.notes) == (["label"], [])
    assert (again.columns["label"], len(again.notes)) == (["a", None], 1)
