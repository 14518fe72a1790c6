"""Matrices and series as people save them. All the numbers are synthetic."""

import numpy as np
import pandas as pd
import pytest

from hpcopt import InputError
from hpcopt.tables.arrays import read_array

MATRIX, SERIES = np.array([[1.5, 2, 0], [0.25, 4, 5], [6, 0.5, 18]]), np.array([0, 1.5, 2.25, 7])
ROWS = "1.5,2,0\n0.25,4,5\n6,0.5,18\n"
MATRICES = {
    "bare": ROWS,
    "header": "a,b,c\n" + ROWS,
    "title and source": "Contacts in 2030\n\na,b,c\n" + ROWS + "Source: made up in 2030\n",
    "labels": "age,0-4,5-9,10+\n0-4,1.5,2,0\n5-9,0.25,4,5\n10+,6,0.5,18\n",
    "ages as labels": "age,0,5,10\n0,1.5,2,0\n5,0.25,4,5\n10,6,0.5,18\n",
    "pandas": pd.DataFrame(MATRIX).to_csv(),
    "pandas without index": pd.DataFrame(MATRIX).to_csv(index=False),
    "R": '"V1" "V2" "V3"\n"1" 1.5 2 0\n"2" 0.25 4 5\n"3" 6 0.5 18\n',
    "numpy": "# contacts\n" + "\n".join(" ".join(f"{value:.18e}" for value in row) for row in MATRIX),
    "aligned": " 1.5   2    0\n 0.25  4    5\n 6     0.5  18\n",
    "decimal commas": ROWS.replace(",", ";").replace(".", ","),
    "tabs and commas": ROWS.replace(",", "\t").replace(".", ","),
    "trailing separators": ROWS.replace("\n", ",,\r\n"),
}
VECTORS = {
    "column": "0\n1.5\n2.25\n7\n",
    "row": "0,1.5,2.25,7\n",
    "row with headings": "a,b,c,d\n0,1.5,2.25,7\n",
    "header": "rain\n0\n1.5\n2.25\n7\n",
    "decimal commas": "rain\n0\n1,5\n2,25\n7\n",
    "dates": "day;rain\n1.1.2030;0\n2.1.2030;1,5\n3.1.2030;2,25\n4.1.2030;7\n",
    "pandas": pd.Series(SERIES).to_csv(),
    "pandas without index": pd.Series(SERIES).to_csv(index=False),
    "numbered days": "day,rain\n1,0\n2,1.5\n3,2.25\n4,7\n",
}


def read(tmp_path, text, shape, **options):
    (tmp_path / "table.csv").write_text(text, newline="")
    return read_array(tmp_path, {"file": "table.csv", **options}, shape, "problem.x")[1].tolist()


@pytest.mark.parametrize("kind", MATRICES)
def test_a_matrix(tmp_path, kind):
    assert read(tmp_path, MATRICES[kind], (3, 3)) == MATRIX.tolist()


@pytest.mark.parametrize("kind", VECTORS)
def test_a_vector(tmp_path, kind):
    assert read(tmp_path, VECTORS[kind], (4,)) == SERIES.tolist()


def test_a_workbook_and_a_named_column(tmp_path):
    pd.DataFrame(MATRIX, columns=["a", "b", "c"]).to_excel(tmp_path / "book.xlsx", startrow=2, startcol=1)
    assert read_array(tmp_path, "book.xlsx", (3, 3), "problem.x")[1].tolist() == MATRIX.tolist()
    assert read(tmp_path, MATRICES["header"], (9,), column="B") == [2, 4, 0.5]


@pytest.mark.parametrize(
    ("text", "shape", "message"),
    [
        ("day,rain,heat\n1,0,3\n2,5,4\n", (9,), 'column = "heat"'),
        ("rain\n1\n2\nNA\n4\n", (4,), "row 4: column 1 has no number"),
        ("rain\n1\n2\n3\nNA\n", (4,), "row 5: column 1 has no number"),
        ("rain\n1\n2\n\n4\n", (4,), "row 4"),
        ("rain\n1\n2\n3\n4o\n", (4,), "row 5: '4o'"),
        ("rain\n1o\n2\n3\n4\n", (4,), "row 2: '1o'"),
        (ROWS.replace("4,5", "4"), (3, 3), "row 2: column 3 has no number"),
        (",a,b\nb,1,2\na,3,4\n", (2, 2), "other orders"),
        ("b,a,group\n1,2,a\n3,4,b\n", (2, 2), "other orders"),
        (ROWS.replace("1.5", "n/a"), (3, 3), "row 1: column 1 has no number"),
        ("a,b\n1,2\n3,4\n5,6\n", (3, 3), "3 × 2 numbers, and problem.x is a square matrix"),
        ("rain\n#DIV/0!\n2\n3\n", (9,), "row 2: '#DIV/0!'"),
        ("rain\n\n2\n3\n", (9,), "row 2: it is blank"),
        (",a,b\na,1,2\nb,3,4\nTotal,4,6\n", (2, 2), "Remove"),
        ("1,5\n2,5\n3,5\n", (3,), 'decimal = ","'),
        ("a,b\nc,d\n", (2,), "has no numbers"),
        ("1\n" * 100_001, (2,), "over 100,000 numbers"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_what_is_in_doubt_is_refused(tmp_path, text, shape, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text, shape)
