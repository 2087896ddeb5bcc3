"""Reading participants.tsv, and finding each scan's group."""

from pathlib import Path

import pytest

from mbfc import MbfcError
from mbfc.cohort.qc.grouping import Grouping, read_grouping

TABLE = "participant_id\tage\tsite\nsub-1\t30\tLeeds\nsub-10\t40\tMalmö\nsub-2\t50\tn/a\n"


def grouping_of(text=TABLE, encoding="utf-8", column="site"):
    Path("in").mkdir(exist_ok=True)
    Path("in/participants.tsv").write_bytes(text.encode(encoding))
    return read_grouping([Path("in")], column)


@pytest.mark.parametrize(
    ("path", "group"),
    [
        ("sub-1/anat/sub-1_acq-fast_T1w.nii.gz", "T1w"),
        ("sub-1_dwi.nii", "dwi"),
        ("patient7_FLAIR.nii.gz", "FLAIR"),
        ("patient7_visit2.nii.gz", ""),
    ],
)
def test_a_name_that_ends_in_a_suffix_gives_the_group(path, group):
    assert Grouping().group_of(Path(path)) == group


@pytest.mark.parametrize(
    ("path", "group"),
    [
        ("in/sub-1/ses-2/anat/sub-1_ses-2_T1w.nii.gz", "T1w, site=Leeds"),
        ("in/sub-10_T2w.nii", "T2w, site=Malmö"),
        ("in/10.nii", "site=Malmö"),
        ("in/1/knee.nii", "site=Leeds"),
        ("in/sub-2_T1w.nii", "T1w, site=n/a"),
        ("in/sub-100_T1w.nii", "T1w, site=n/a"),
    ],
)
def test_a_scan_belongs_to_the_participant_whose_label_starts_its_name(path, group):
    assert grouping_of().group_of(Path(path)) == group


def test_a_bids_label_is_read_from_the_file_before_any_numbered_folder():
    assert grouping_of().group_of(Path("in/1/sub-10_T1w.nii")) == "T1w, site=Malmö"


def test_a_loose_file_finds_the_table_of_the_data_set_that_it_lies_in():
    grouping_of()
    scan = Path("in/sub-1/anat/sub-1_T1w.nii")
    assert read_grouping([scan], "site").group_of(scan) == "T1w, site=Leeds"


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (TABLE.replace("\n", "\r\n"), "utf-8-sig"),
        (TABLE, "utf-16"),
        (TABLE.replace("\t", ","), "utf-8"),
        (TABLE.replace("\t", " ; "), "utf-8"),
        ("Our study\n\n" + TABLE + "\t\t\n\n", "utf-8"),
        (TABLE.replace("Malmö", '"Malmö"'), "utf-8"),
        (TABLE.replace("participant_id", "Participant_ID").replace("site", "Site"), "utf-8"),
    ],
)
def test_a_table_is_read_as_spreadsheets_save_it(text, encoding):
    assert grouping_of(text, encoding).group_of(Path("in/sub-10.nii")) == "site=Malmö"


def test_a_value_in_another_case_is_the_same_group():
    assert grouping_of(TABLE + "sub-3\t20\tLEEDS\n").group_of(Path("in/3.nii")) == "site=Leeds"


def test_a_missing_column_is_an_error_that_lists_the_known_ones():
    with pytest.raises(
        MbfcError, match=r"participants.tsv: .*'scanner'.*participant_id, age, site"
    ):
        grouping_of(column="scanner")


def test_a_missing_table_is_an_error_that_names_its_place():
    Path("in").mkdir()
    with pytest.raises(MbfcError, match=r"in/participants.tsv: no such file"):
        read_grouping([Path("in")], "site")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no column participant_id"),
        ("subject\tsite\n1\tLeeds\n", "no column participant_id"),
        (TABLE + "sub-1\t31\tYork\n", "line 5 gives sub-1 the site 'York'"),
        (TABLE + "sub-3\t31\tNew\tYork\n", "line 5 has more cells"),
        (TABLE.replace("age", "site"), "two columns are named site"),
        (TABLE.replace("Leeds", '"Leeds'), "line"),
    ],
)
def test_an_ambiguous_table_is_refused(text, message):
    with pytest.raises(MbfcError, match=message):
        grouping_of(text)
