"""Which files are one acquisition, by their names and sidecars."""

import json
from pathlib import Path

from helpers import AFFINE, SMALL, save
from hypothesis import given
from hypothesis import strategies as st

from mbfc.io.discovery.acquisitions import acquisitions
from mbfc.io.discovery.describe import describe
from mbfc.io.discovery.single_input import acquisition_beside


def grouped(names):
    groups = acquisitions([describe(Path(name)) for name in names])
    return {frozenset(str(entry.source) for entry in group) for group in groups}


def test_names_that_differ_only_in_echo_part_or_collection_are_one_acquisition():
    expected = [
        "gre_e1 gre_e2 gre_e1_real gre_e10_imaginary",
        "gre",
        "gre_e1_ph",
        "gre_e1a gre_e2a",
        "other/gre_e2",
        "old old_e2",
        "cplx cplx_real cplx_imaginary",
        "x_echo-1_bold x_echo-2_bold",
        "x_inv-1 x_inv-2",
        "x_flip-lr",
        "x_flip-ud",
        "sub-1_T1w",
        "sub-1_echo-1_T1w sub-1_echo-2_part-mag_T1w sub-1_echo-2_part-real_T1w",
        "sub-1_run-2_echo-1_T1w",
        "sub-2_echo-2_T1w",
        "sub-1_echo-3_T2w",
        "sub-1_flip-1_VFA sub-1_flip-2_VFA",
        "sub-1_inv-1_MP2RAGE sub-1_inv-2_MP2RAGE",
        "sub-1_mt-on_MTR sub-1_mt-off_MTR",
        "sub-1_acq-MTw_flip-1_mt-on_MPM sub-1_acq-T1w_flip-2_mt-off_MPM",
        "times_e4.92 times_e24.6 times_e30 times_e4.92_real",
        "sub-3_inv-1_MP2RAGE sub-3_echo-1_inv-2_MP2RAGE sub-3_echo-2_inv-2_part-mag_MP2RAGE",
        "sub-3_MEGRE sub-3_echo-2_MEGRE",
        "sub-3_acq-PDw_MTS sub-3_acq-MTw_flip-1_mt-on_MTS",
        "y_inv-1 y_inv-2_e1 y_inv-2_e2",
        "sub-1_magnitude1 sub-1_magnitude2",
    ]
    groups = {frozenset(f"{name}.nii" for name in group.split()) for group in expected}
    groups |= {frozenset([name]) for name in ("sub-1_T1w.nii.gz", "gre_e3.nrrd")}
    assert grouped(sorted(name for group in groups for name in group)) == groups


@given(st.permutations(["a", "a_e2", "a_e3", "a_ph", "b_e1", "b_e2", "b", "c_inv-1", "c_inv-2"]))
def test_the_order_of_the_files_does_not_change_the_groups(stems):
    expected = {"a a_e2 a_e3", "a_ph", "b_e1 b_e2", "b", "c_inv-1 c_inv-2"}
    assert stems_grouped(stems) == expected


def stems_grouped(stems):
    groups = grouped(f"{stem}.nii" for stem in stems)
    return {" ".join(sorted(Path(name).stem for name in group)) for group in groups}


def grouped_by_sidecars(**sidecars):
    """Group files of one protocol and, unless their sidecars say otherwise, of one time."""
    for stem, keys in sidecars.items():
        content = {"ProtocolName": "gre", "AcquisitionTime": "10:00:00", **keys}
        Path(f"{stem}.json").write_text(json.dumps(content))
    return stems_grouped(sidecars)


def test_sidecars_of_one_time_join_echoes_and_parts():
    real = {"EchoNumber": 2, "ImageType": ["ORIGINAL", "PRIMARY", "R"]}
    later = {"EchoNumber": 3, "AcquisitionTime": "10:09:00"}
    groups = grouped_by_sidecars(s5={"EchoNumber": 1}, s6={"EchoNumber": 2}, s7=real, s8=later)
    assert groups == {"s5 s6 s7", "s8"}


def test_sidecars_join_echoes_that_have_times_and_no_numbers():
    assert grouped_by_sidecars(s5={"EchoTime": 0.005}, s6={"EchoTime": 0.025}) == {"s5 s6"}


def test_two_reconstructions_of_one_echo_stay_apart():
    assert grouped_by_sidecars(s5={"EchoTime": 0.005}, s6={"EchoTime": 0.005}) == {"s5", "s6"}


def test_sidecars_join_the_volumes_of_a_split_run():
    run = {"ImageType": ["ORIGINAL", "PRIMARY", "M", "MFSPLIT"], "SeriesTime": "10:00:00"}
    later_run = {**run, "SeriesTime": "10:09:00", "AcquisitionTime": "10:09:00"}
    second_volume = {**run, "AcquisitionTime": "10:00:02"}
    assert grouped_by_sidecars(s1=run, s2=second_volume, s3=later_run) == {"s1 s2", "s3"}


def test_asl_shares_with_its_m0_scan_even_as_a_subtraction_but_only_on_one_grid():
    for stem in ("sub-1_asl", "sub-1_m0scan", "sub-2_asl"):
        save(f"{stem}.nii", SMALL.image)
    save("sub-2_m0scan.nii", SMALL.image, 2 * AFFINE)
    Path("sub-1_asl.json").write_text(json.dumps({"ImageType": ["DERIVED", "PRIMARY", "SUB"]}))
    stems = ["sub-1_asl", "sub-1_m0scan", "sub-2_asl", "sub-2_m0scan"]
    assert stems_grouped(stems) == {"sub-1_asl sub-1_m0scan", "sub-2_asl", "sub-2_m0scan"}


def test_a_files_partners_are_found_in_its_folder():
    partners = ["sub-1_echo-1_inv-2_MP2RAGE.nii", "sub-1_inv-1_MP2RAGE.nii"]
    for name in (*partners, "sub-1_T1w.nii", "sub-10_inv-1_MP2RAGE.nii"):
        Path(name).touch()
    for name in partners:
        assert [str(entry.source) for entry in acquisition_beside(Path(name))] == partners
