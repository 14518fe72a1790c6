"""Every table that these tests write is synthetic."""

import csv
import io

import openpyxl
import pytest

from hpcopt.tables.options import TableSource


@pytest.fixture
def table(tmp_path):
    """Writes text or bytes to a file, and names it as a job would."""

    def write(content, name="table.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return TableSource.from_job({"file": name, **options}, tmp_path, "problem.reports")

    return write


def _text(rows, separator=",", number=str, **dialect):
    out = io.StringIO()
    cells = [[number(cell) if type(cell) in (int, float) else cell for cell in row] for row in rows]
    csv.writer(out, delimiter=separator, lineterminator="\n", **dialect).writerows(cells)
    return out.getvalue()


def _workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    out = io.BytesIO()
    book.save(out)
    return out.getvalue()


def _continental(number):
    return f"{number:,}".translate(str.maketrans(",.", ".,"))


def _framed(rows):
    return [["Synthetic table, second draft"], [], *rows[:2], [], *rows[2:], [], ["Source: made up", 2020]]


SAVED_AS = {
    "clean": _text,
    "marked UTF-8": lambda rows: _text(rows).encode("utf-8-sig"),
    "Unicode text": lambda rows: _text(rows, "\t").replace("\n", "\r\n").encode("utf-16"),
    "unmarked UTF-16": lambda rows: _text(rows).encode("utf-16-be"),
    "continental Excel": lambda rows: _text(rows, ";", _continental).encode("cp1252"),
    "old Mac lines": lambda rows: _text(rows).replace("\n", "\r"),
    "thousands commas": lambda rows: _text(rows, number="{:,}".format),
    "thousands spaces": lambda rows: _text(rows, ";", lambda number: _continental(number).replace(".", "\u202f")),
    "declared separator": lambda rows: "sep=|\n" + _text(rows, "|"),
    "all quoted": lambda rows: _text(rows, quoting=csv.QUOTE_ALL),
    "padded": lambda rows: _text([[f" {cell} " for cell in row] + ["", ""] for row in rows]),
    "title and footer": lambda rows: _text(_framed(rows)),
    "tags": lambda rows: _text([rows[0], ["#tag"] * len(rows[0]), *rows[1:]]),
    "two files joined": lambda rows: _text([*rows[:2], rows[0], *rows[2:]]),
    "workbook": lambda rows: _workbook(Data=rows),
    "untidy workbook": lambda rows: _workbook(About=[["Made up for a test"]], Data=[[None, *r] for r in _framed(rows)]),
}


@pytest.fixture(params=SAVED_AS)
def saved(request):
    """Turns rows into a file's content, in each of the ways that people save a table."""
    return SAVED_AS[request.param]


@pytest.fixture
def workbook():
    return _workbook
