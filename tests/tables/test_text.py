import subprocess
import sys

import pytest

from hpcopt.errors import InputError
from hpcopt.tables.text import MAX_BYTES, decode, read_bytes


def read_text(path, encoding=None):
    return decode(read_bytes(path), path, encoding)[0]


TEXT = 'name = "Côte d\'Ivoire"\n# São Tomé\n'


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be", "cp1252"]
)
def test_encodings_and_line_ends(table, encoding, line_end):
    assert read_text(table(TEXT.replace("\n", line_end).encode(encoding)).path) == TEXT


def test_other_code_page_is_detected_or_named(table):
    text = "# Число заболевших и умерших по дням, начиная с первого сообщения\n"
    assert read_text(table(text.encode("cp1251")).path) == text
    assert read_text(table(TEXT.encode("cp850")).path, "cp850") == TEXT


def test_utf8_with_a_stray_legacy_byte(table):
    assert read_text(table("Côte ".encode() + "Guinée".encode("cp1252")).path) == "Côte Guinée"


@pytest.mark.parametrize("junk", [bytes(range(256)), b"%PDF-1.7 text", b"a,b\n1\x00,2\n"])
def test_binary_is_refused(table, junk):
    with pytest.raises(InputError, match="not a text file"):
        read_text(table(junk).path)


def test_missing_folder_and_oversize(table, tmp_path):
    path = table("").path
    with pytest.raises(InputError, match=r"no such file. Did you mean 'table.csv'"):
        read_text(tmp_path / "Table.txt")
    with pytest.raises(InputError, match="is a folder"):
        read_text(tmp_path)
    with path.open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(InputError, match="limit of 64 MiB"):
        read_text(path)


def test_reading_text_imports_nothing_heavy(table):
    code = (
        "import sys; from hpcopt.tables.text import read_source; read_source(sys.argv[1]);"
        "print({'pandas', 'charset_normalizer', 'openpyxl', 'pycountry'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code, table(TEXT).path], text=True).strip() == "set()"
