"""What the tables call the correctors and the metrics.

A *corrector* is one of the baselines below, or an mbfc method followed by any ``NAME=VALUE``
options, such as ``"ubc flips=false"``.
"""

from mbfc.methods import METHODS

NO_CORRECTION = "no correction"
FLOOR = "only reading and writing"  # No command can be quicker.
ANTS_DEFAULTS = "ANTs, defaults"
ANTS_FMRIPREP = "ANTs, fMRIPrep"
ANTS_FINE = "ANTs, -s 2"  # For coarse scans, which the default of -s 4 samples too thinly.
ITK_N4 = "ITK's N4, 4 mm"  # The reference of every paired test.

ANTS_FLAGS = {
    ANTS_DEFAULTS: (),
    ANTS_FMRIPREP: ("-b", "[200]", "-c", "[50x50x50x50,1e-07]", "-s", "4"),
}

# The default method is compared with these on every test.
MAIN_CORRECTORS = (NO_CORRECTION, *ANTS_FLAGS, "n4", "pairfit")
ALL_CORRECTORS = (NO_CORRECTION, *ANTS_FLAGS, ITK_N4, *METHODS)
STEADINESS_CORRECTORS = (NO_CORRECTION, ANTS_FINE, "n4", "pairfit")
ANY_HEAD_CORRECTORS = ("deepn4", "ubc", "implicit", "s2dnets", "biasnet")

# Lower is better in all of them.
METRIC_TITLES = {
    "invented_real": "Field invented on real anatomy that has none, %",
    "strong_field": "Error of a strong field on real anatomy, %",
    "faint_field": "Error of a faint field on real anatomy, %",
    "two_contrasts": "Disagreement between two contrasts of one scan, %",
    "long_body": "Error on a long simulated body, %",
    "stitched_body": "Error on a simulated body stitched from five scans, %",
    "slab": "Error on a thin slab of a simulated head, %",
    "noisy_head": "Error on a noisy simulated head, %",
    "known_field": "Error of a known field on simulated heads, %",
    "invented_simulated": "Field invented on simulated heads that have none, %",
    "unfamiliar_field": "Error of an unfamiliar field on simulated heads, %",
    "lesion": "Change in the contrast of a bright lesion, %",
    "cjv": "Overlap of grey and white matter in real heads (CJV)",
    "cv": "Variation left in the white matter of real heads, %",
    "added_field": "Error of a field added to real scans, %",
    "grey_volume_change": "Change in grey-matter volume when a coil's field is added, %",
    "phantom": "Variation left in a uniform phantom, %",
    "phantom_masked": "Variation left in that phantom, given a mask, %",
}
STEADINESS_TITLES = {
    "jump": "Largest change of the field when the true one grows by 1 %",
    "added": "Error of a strong field added to a scan",
    "faint": "Error of a faint field added to a scan",
    "border": "Change when the scan gets a border of zeros",
    "resolution": "Change at half the resolution",
    "crop": "Change when a fifth is cut off",
    "clipped": "Change when the brightest voxels are clipped",
    "second_object": "Change when a second object lies beside a head",
    "diffuse_lesion": "Contrast that a diffuse lesion loses",
    "visits": "Difference between two visits of one person",
    "coil_pair": "Difference between two coils",
    "twin_gap": "Difference between the fields of two contrasts",
    "organ": "Trend left in an even organ",
    "map_error": "Error of a known field on maps and CT",
    "map_harm": "Field invented on maps and CT, which have none",
    "mask_step": "With a spine's mask: largest step between neighbours",
    "mask_trough": "With a prostate's mask: trough around the gland",
}
ANY_HEAD_TITLES = {
    "left_t1w": "Share of the field that is left, in T1w heads of other scanners",
    "left_other": "The same in heads of other contrasts",
    "cv_whole": "Variation left in the white matter of IXI's heads, %",
    "cv_stripped": "Its rise when the head is skull-stripped first",
    "cv_slab": "Its rise when only a slab of 40 mm is seen",
}
