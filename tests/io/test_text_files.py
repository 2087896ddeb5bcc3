"""Text and JSON, as they are read and written."""

import json
from pathlib import Path

import pytest

from mbfc import MbfcError
from mbfc.io.text import json_text, read_json, read_text, write_text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_text_keeps_its_line_endings_in_any_encoding(encoding):
    Path("a.txt").write_bytes("Zoë\r\nb\n".encode(encoding))
    write_text(Path("b.txt"), read_text(Path("a.txt")))
    assert Path("b.txt").read_bytes() == "Zoë\r\nb\n".encode()


def test_numbers_that_json_cannot_spell_are_not_written():
    Path("a.json").write_text('{"TE": NaN, "flip": 9, "times": [1, 1e999], "in": {"x": -Infinity}}')
    written = json.loads(json_text(read_json(Path("a.json"))), parse_constant=pytest.fail)
    assert written == {"flip": 9, "times": [1, None], "in": {}}


def test_a_file_may_be_as_long_as_its_limit_and_no_longer():
    Path("a.txt").write_text("12345")
    assert read_text(Path("a.txt"), limit=5) == "12345"
    with pytest.raises(MbfcError, match=r"a\.txt: it is larger"):
        read_text(Path("a.txt"), limit=4)
