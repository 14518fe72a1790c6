from pathlib import Path

import pytest

from hpcopt.errors import InputError
from hpcopt.tables.options import TableOptions, TableSource


def test_defaults_reach_every_file_and_yield_to_its_own_options():
    defaults = TableOptions.from_job({"date_format": "%d/%m/%Y"}, "problem")
    value = ["a.csv", {"file": "b.csv", "date_format": "%m/%d/%y"}]
    sources = TableSource.list_from_job(value, Path("jobs"), "problem.reports", defaults)
    assert [(source.path, source.options.date_format) for source in sources] == [
        (Path("jobs/a.csv"), "%d/%m/%Y"),
        (Path("jobs/b.csv"), "%m/%d/%y"),
    ]


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (3, "expected a file name"),
        ([], "expected a file name"),
        ({"sheet": "A"}, "expected a file name"),
        ({"file": "a", "dateformat": "%d"}, "Did you mean 'date_format'"),
        ({"file": "a", "date_format": "dd/mm/yyyy"}, "a day, a month and a year"),
        ({"file": "a", "columns": {"case": "x"}}, r"reports.columns.case .* Did you mean 'cases'"),
        ({"file": "a", "columns": ["x"]}, "a table of texts"),
        ({"file": "a", "decimal": ";"}, "expected '.' or ','"),
        ({"file": "a", "encoding": "klingon"}, "name of an encoding"),
    ],
)
def test_bad_options(value, message):
    with pytest.raises(InputError, match=message):
        TableSource.list_from_job(value, Path(), "problem.reports")
