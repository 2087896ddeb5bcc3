"""What names and headers state about a scan's kind."""

from pathlib import Path

import pytest

from mbfc.io.discovery.header_kinds import by_image_type, by_parrec_type
from mbfc.io.discovery.name_kinds import by_name


@pytest.mark.parametrize(
    ("kind", "names"),
    [
        (
            "PHASE",
            "gre_ph gre_e2_ph gre_e2_pha gre_ph_t100 gre_e4.92_ph x_part-phase_T1w sub-1_phasediff",
        ),
        ("REAL", "gre_real gre_e1_real sub-1_part-real_bold"),
        ("IMAGINARY", "gre_imaginary sub-1_echo-2_part-imag_MEGRE"),
        ("MAP", "dwi_ADC b0_fieldmaphz b0_e2_fieldmaphz sub-1_T1map sub-1_FA sub-1_TB1map"),
        ("NOISE", "sub-1_task-a_noRF sub-1_mod-bold_noRF epi_noRF epi_e2_noRF_real"),
        ("LABELS", "sub-1_dseg sub-1_desc-brain_mask"),
        ("NOT_MR", "sub-1_pet"),
        ("MAGNITUDE", "graph phantom_phantom liver_arterial_phase real ph gre_real_time ADC_study"),
        ("MAGNITUDE", "sub-pet_T1w sub-1_acq-phase_T1w sub-1_part-mag_T1w sub-1_trace my_pet a_e2"),
    ],
)
def test_only_converters_endings_and_bids_words_count_in_a_name(kind, names):
    for name in names.split():
        for ending in (".nii.gz", ".nrrd"):
            assert by_name(Path(name + ending)).kind.name == kind, name


@pytest.mark.parametrize(
    ("values", "kind"),
    [
        (r"ORIGINAL\PRIMARY\M_FFE\M\FFE", "MAGNITUDE"),
        (r"DERIVED\PRIMARY\DIXON\IN_PHASE", "MAGNITUDE"),
        (r"DERIVED\PRIMARY\OUT\OF\PHASE", "MAGNITUDE"),
        (r"DERIVED\PRIMARY\DIFFUSION\TRACEW", "MAGNITUDE"),
        (r"ORIGINAL\PRIMARY\P\ND", "PHASE"),
        (r"ORIGINAL\PRIMARY\PHASE MAP\P\FFE", "PHASE"),
        (r"ORIGINAL\PRIMARY\R_FFE\R\FFE", "REAL"),
        (r"ORIGINAL\PRIMARY\OTHER\IMAGINARY", "IMAGINARY"),
        (r"DERIVED\PRIMARY\DIFFUSION\ADC\ND", "MAP"),
        (r"DERIVED\PRIMARY\T2_STAR MAP\ND", "MAP"),
        (r"ORIGINAL\PRIMARY\OTHER\REAL\FIELDMAPHZ", "MAP"),
        (r"ORIGINAL\PRIMARY\PERFUSION_FFE\PERFUSION\FFE", "MAP"),
        (r"ORIGINAL\PRIMARY\T2_STAR_UNSPECIF\T2_STAR\UNSPECIFIED", "MAP"),
        (r"ORIGINAL\PRIMARY\WASHIN\FFE\WASHIN\FFE\MAGNITUDE", "MAP"),
        (r"ORIGINAL\PRIMARY\PERFUSION\NONE", "MAGNITUDE"),
        (r"ORIGINAL\PRIMARY\T2\SE", "MAGNITUDE"),
        (r"ORIGINAL\PRIMARY\PERFUSION_FFE\M\FFE", "MAGNITUDE"),
        (r"DERIVED\PRIMARY\W\W\DERIVED", "MAGNITUDE"),
        (r"ORIGINAL\PRIMARY\FLOW_ENCODED\VELOCITY", "MAP"),
        (r"DERIVED\PRIMARY\PERFUSION\NEI", "MAP"),
        (r"ORIGINAL\PRIMARY\VELOCITY\NONE", "MAGNITUDE"),
        (r"DERIVED\PRIMARY\FMRI\T_TEST", "MAP"),
        (r"DERIVED\PRIMARY\M\NORM\DIS2D\SUB", "SUBTRACTION"),
        (r"DERIVED\PRIMARY\ANGIO\SUBTRACTION", "SUBTRACTION"),
        (r"DERIVED\PRIMARY\PHASE SUBTRACT", "PHASE"),
    ],
)
def test_an_image_type_states_the_kind_as_a_list_and_as_text(values, kind):
    assert by_image_type(values).kind.name == by_image_type(values.split("\\")).kind.name == kind


@pytest.mark.parametrize(
    ("code", "kind"),
    [
        (0, "MAGNITUDE"),
        (3, "PHASE"),
        (11, "MAP"),
        (27, "MAGNITUDE"),
        (30, "MAP"),
        (34, "MAGNITUDE"),
    ],
)
def test_the_image_type_of_a_par_file_states_the_kind(code, kind):
    assert by_parrec_type(code).kind.name == kind
