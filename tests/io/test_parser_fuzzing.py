"""Our parsers give a result or our own error, whatever the text. The examples are seeded."""

import json
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mbfc import MbfcError
from mbfc.ants.parser import FLAGS, parse, read_flags
from mbfc.cohort import sidecars
from mbfc.io.discovery.acquisitions import acquisitions
from mbfc.io.discovery.describe import describe
from mbfc.io.discovery.files_read import files_read
from mbfc.io.discovery.header_kinds import KEYS
from mbfc.io.discovery.kinds import Kind
from mbfc.io.discovery.origins import shared_start
from mbfc.io.gradients import check_bvecs, read_bvals
from mbfc.io.read_write import read_scan

MANY = settings(max_examples=120)
NUMBERS = ["0", "1", "2", "-1", "1.5", "1e999", "nan", "inf", "9" * 30, "\u0663", "\u00b2", ""]


def joined(*pieces, most=6):
    """Text made of these pieces, numbers and a little noise."""
    piece = st.sampled_from([*pieces, *NUMBERS]) | st.text(max_size=2)
    return st.lists(piece, max_size=most).map("".join)


JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | joined("P", "CT", "\\", "rad"),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=2), inner, max_size=2)
    ),
    max_leaves=4,
)


@MANY
@given(
    st.lists(
        st.tuples(st.sampled_from(list(FLAGS)), joined("[", "]", "x", ",", "(", "-")), max_size=3
    )
)
def test_any_ants_arguments_are_refused_or_give_finite_settings(pairs):
    with suppress(MbfcError):
        command = parse(read_flags(["-i", "a.nii", *(word for pair in pairs for word in pair)]))
        assert command.shrink >= 1
        assert all(np.isfinite(np.array(value, float)).all() for value in command.settings.values())


@MANY
@given(joined(" ", "\n", ",", "\r", "#", "\t", most=14).map(str.encode) | st.binary(max_size=20))
def test_any_bval_file_is_refused_or_gives_finite_b_values(content):
    Path("table").write_bytes(content)
    with suppress(MbfcError):
        bvals = read_bvals(Path("table"))
        assert len(bvals)
        assert (np.isfinite(bvals) & (bvals >= 0)).all()
    with suppress(MbfcError):
        check_bvecs(Path("table"), 2)


@given(st.lists(st.integers(0, 9000), min_size=1), st.sampled_from([" ", "\t", "\r\n", ", "]))
def test_b_values_are_read_with_any_separator(bvals, separator):
    Path("table").write_text(separator.join(map(str, bvals)))
    assert read_bvals(Path("table")).tolist() == bvals


@MANY
@given(
    st.dictionaries(
        st.sampled_from([*KEYS, "EchoNumber", "ProtocolName", "AcquisitionTime"]), JSON
    ).map(lambda keys: json.dumps(keys).encode())
    | st.binary(max_size=20)
    | st.just(b"[" * 100_000)
)
def test_any_sidecar_gives_a_scan_a_kind_and_an_acquisition(content):
    Path("a.json").write_bytes(content)
    entry = describe(Path("a.nii"))
    assert entry.scan_type.kind in Kind
    assert acquisitions([entry]) == [[entry]]


@MANY
@given(
    joined("sub-1", "_", "e", "ph", "real", "echo-", "part-", "mag", "a", "T1map", "mt-on", most=8)
)
def test_any_name_gives_a_scan_a_kind(stem):
    path = Path(stem.replace("/", "").replace("\0", "") + ".nii")
    assert describe(path).scan_type.kind in Kind
    assert path.name.startswith(shared_start(path))


RECORD = {
    **{"format_version": 1, "mbfc_version": "0", "field_strength": 0.1, "warnings": []},
    "outputs": {"corrected": {"path_hash": "0"}},
}


@MANY
@given(st.sampled_from([*RECORD, "corrected"]), JSON)
def test_any_change_to_a_record_is_refused_or_leaves_it_usable(key, value):
    change = {"outputs": {key: value}} if key == "corrected" else {key: value}
    Path("a.json").write_text(json.dumps(RECORD | change))
    with suppress(MbfcError):
        if record := sidecars.read(Path("a.json")):
            assert not sidecars.lists(record, "corrected", Path("a.nii"), Path("a.json"))
            assert f"{record['field_strength']:.1%}{tuple(record['warnings'])}"


HEADERS = {
    "a.nhdr": [
        *("NRRD0005", "type: uchar", "dimension: 4", "space: RAS", "sizes: 2 2 2 2"),
        *("space directions: (1,0,0) (0,1,0) (0,0,1) none", "kinds: space space space list"),
        *("encoding: raw", "spacings: nan nan nan 2", 'space units: "mm" "mm" "mm"'),
        *("measurement frame: (1,0,0) (0,1,0) (0,0,1)", "DWMRI_b-value:=1000"),
        *("DWMRI_gradient_0000:=1 0 0", "DWMRI_NEX_0000:=2", "data file: b1.raw"),
    ],
    "a.mhd": [
        *("NDims = 3", "DimSize = 2 2 2", "ElementSpacing = 1 1 1", "CompressedData = False"),
        *("HeaderSize = 0", "ElementType = MET_UCHAR", "ElementDataFile = b1.raw"),
    ],
}
VALUES = joined(
    "b%d.raw", "b1.raw", " ", " 1", " 2", "LIST", "\n", "%s", "%", "-", ".", "/", "True"
)


@pytest.mark.parametrize("name", HEADERS)
@MANY
@given(st.data(), VALUES)
def test_any_line_in_a_detached_header_is_refused_or_gives_a_finite_affine(name, data, value):
    lines = list(HEADERS[name])
    for number in (1, 2):
        Path(f"b{number}.raw").write_bytes(bytes(range(16)))
    index = data.draw(st.just(-1) | st.integers(0, len(lines) - 1))
    key, separator, _ = lines[index].rpartition("=" if "=" in lines[index] else ": ")
    lines[index] = key + separator + value
    Path(name).write_text("\n".join([*lines, ""]), "utf-8")
    assert files_read(Path(name))[0] == Path(name)
    with suppress(MbfcError):
        assert np.isfinite(read_scan(name).affine).all()
