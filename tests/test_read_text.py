import pytest

from alignlib import AlignError
from alignlib.runtime.files import read_text

UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "a.txt").write_bytes(content)
        return read_text(tmp_path / "a.txt", 10_000)

    return read


@pytest.mark.parametrize("text", ["", "µ", "2°", "5 µm", "µm,°\n", "a = '€ – “x”'\n", "1\t2°\t3\n" * 40])
def test_short_or_numeric_text_in_any_encoding(read, text):
    for encoding in [*UNICODE, "cp1252"]:
        assert read(text.replace("\n", "\r\n").encode(encoding)) == text, encoding


@pytest.mark.parametrize(("remark", "encoding"), [("日本語のメモ", "cp932"), ("für", "cp850")])
def test_a_remark_in_another_code_page_does_no_harm(read, remark, encoding):
    assert read(f"# {remark}\nx = 1\n".encode(encoding)).endswith("\nx = 1\n")


@pytest.mark.parametrize("encoding", UNICODE[1:])
def test_text_that_ends_inside_a_character_is_refused(read, encoding):
    with pytest.raises(AlignError, match="cut short"):
        read("x = 2°".encode(encoding)[:-1])
