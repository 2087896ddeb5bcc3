"""An edit takes effect, whether it is made in a config or in its generated copy."""

import json
import shutil
import sys
from pathlib import Path

import pytest
from builders.bundles import copy_bundle, edit_config
from helpers import ROOT, refuses, root_cause, run
from monai.bundle import ConfigWorkflow, create_workflow

from mbfc.bundles import folders
from mbfc.bundles.copies import MARK, text_of_copy
from mbfc.methods import BUNDLE, METHODS, create_method, resolved

ORIGINAL, COPY = "configs/inference.json", "inference.json"
either_edited = pytest.mark.parametrize("edited", [ORIGINAL, COPY])
either_given = pytest.mark.parametrize("given", [ORIGINAL, COPY])


def copy_from_release(release):
    """UBC's bundle with the configs of an earlier release, whose copies have no mark."""
    folder = copy_bundle("ubc")
    for name in (ORIGINAL, COPY):
        shutil.copy(ROOT / "tests/legacy" / release / "ubc/inference.json", folder / name)
    return folder


@pytest.fixture(params=["today", "v1", "v2"])
def mine(request):
    """A user's copy of UBC's bundle, in which ``steps`` is 0, from each release."""
    return copy_bundle("ubc") if request.param == "today" else copy_from_release(request.param)


@pytest.fixture
def checkout(monkeypatch):
    """UBC's bundle as the one that ships, where a test may edit it."""
    shutil.copytree(ROOT / "bundles/ubc", "bundles/ubc")
    monkeypatch.setattr(folders, "_SHIPPED_IN", [Path("bundles").absolute()])
    return Path("bundles/ubc")


def started(*files, **flags):
    """The parser of a workflow, at the point where ``monai.bundle.run`` would begin to correct."""
    return create_workflow(config_file=list(map(str, files)), logging_file=False, **flags).parser


@either_edited
def test_an_edit_in_a_users_copy_reaches_the_method(mine, edited):
    edit_config(mine / edited, steps=7)
    assert create_method(mine, {}).steps == 7


@either_edited
def test_an_edit_in_a_checkout_reaches_the_method(checkout, edited):
    edit_config(checkout / edited, steps=7)
    assert create_method("ubc", {}).steps == 7


@either_edited
def test_an_edit_lies_beneath_the_overlay_that_an_option_selects(checkout, edited):
    edit_config(checkout / edited, steps=7)
    method = create_method("ubc", {"contrast": "t2w"})
    assert (method.steps, method.weights_file.name) == (7, "model_t2w.pt")


def test_an_overlay_may_set_a_nested_id_as_it_does_for_monai(checkout):
    edit_config(checkout / "configs/inference_t2w.json", **{"inferer::steps": 7})
    assert create_method("ubc", {"contrast": "t2w"}).pipeline("cpu").inferer.steps == 7


def test_an_edited_copy_that_lost_its_mark_takes_effect():
    mine = copy_bundle("ubc")
    shutil.copy(mine / ORIGINAL, mine / COPY)
    edit_config(mine / COPY, steps=7)
    assert folders.read_config(mine)["steps"] == 7


def test_another_layout_or_line_ending_is_no_edit(mine):
    config = json.loads((mine / COPY).read_text("utf-8"))
    (mine / COPY).write_text(json.dumps(config, indent=8), newline="\r\n")
    edit_config(mine / ORIGINAL, steps=7)
    assert folders.read_config(mine)["steps"] == 7


def test_the_same_edit_in_both_files_takes_effect(mine):
    for name in (ORIGINAL, COPY):
        edit_config(mine / name, steps=7)
    assert folders.read_config(mine)["steps"] == 7


def test_different_edits_in_both_files_are_refused_by_both_names(mine, scan):
    edit_config(mine / ORIGINAL, steps=7)
    edit_config(mine / COPY, steps=8)
    names = [str(mine / ORIGINAL), str(mine / COPY)]
    refuses("correct", scan, "-o", "out.nii", "--method", mine, saying=names)


@either_given
def test_monai_refuses_different_edits_in_both_files(given):
    mine = copy_bundle("ubc")
    edit_config(mine / ORIGINAL, steps=7)
    edit_config(mine / COPY, steps=8)
    with pytest.raises(RuntimeError) as refusal:
        started(mine / given)
    assert "were both edited" in str(root_cause(refusal.value))


@either_edited
@either_given
def test_monai_runs_the_edit_whichever_file_it_is_given(mine, edited, given):
    edit_config(mine / edited, steps=7)
    assert started(mine / given).get_parsed_content("inferer").steps == 7


@either_given
def test_a_workflow_that_a_program_builds_runs_the_edit(given):
    mine = copy_bundle("ubc")
    edit_config(mine / (COPY if given == ORIGINAL else ORIGINAL), steps=7, step_rate=0.5)
    workflow = ConfigWorkflow(str(mine / given), logging_file=False, step_rate=0.25)
    workflow.initialize()
    assert (workflow.parser["steps"], workflow.parser["step_rate"]) == (7, 0.25)


def test_monai_runs_an_edit_of_the_training_config():
    mine = copy_bundle("ubc")
    edit_config(mine / "configs/train.json", epochs=3)
    assert started(mine / "train.json")["epochs"] == 3


def test_an_overlay_that_runs_alone_inherits_an_edit_of_the_copy():
    mine = copy_bundle("ubc")
    edit_config(mine / COPY, steps=7)
    assert started(mine / "configs/evaluate.json")["steps"] == 7


def test_flags_and_overlays_win_over_an_edit_even_when_they_repeat_the_old_value():
    mine = copy_bundle("ubc")
    loss = json.loads((mine / ORIGINAL).read_text("utf-8"))["loss"] | {"entropy": 9.0}
    edit_config(mine / ORIGINAL, steps=7, flips=False, loss=loss)
    Path("overlay.json").write_text('{"flips": true}')
    parser = started(mine / COPY, "overlay.json", steps=0, **{"loss::stride": 3})
    assert (parser["steps"], parser["flips"]) == (0, True)
    assert parser["loss"] == loss | {"stride": 3}


def test_a_config_of_another_name_is_left_as_it_is():
    mine = copy_bundle("ubc")
    shutil.copy(mine / ORIGINAL, mine / "configs/variant.json")
    edit_config(mine / COPY, steps=7)
    assert started(mine / "configs/variant.json")["steps"] == 0


def test_an_edit_of_steps_that_monai_has_begun_is_refused_with_the_file_to_give():
    mine = copy_bundle("ubc")
    steps = json.loads((mine / ORIGINAL).read_text("utf-8"))["initialize"]
    edit_config(mine / ORIGINAL, initialize=[*steps, "$print('ready')"])
    with pytest.raises(RuntimeError) as refusal:
        started(mine / COPY)
    assert "Give the edited file as --config_file" in str(root_cause(refusal.value))


def test_a_copy_from_any_release_runs_as_the_method_that_it_came_from(mine):
    assert resolved(mine, {})[0] == "ubc"


def test_the_method_key_decides_and_not_the_bundle_root():
    mine = copy_bundle("ubc")
    edit_config(mine / ORIGINAL, bundle_root=".")
    assert resolved(mine, {})[0] == "ubc"
    edit_config(mine / ORIGINAL, bundle_root="$mbfc.bundles.root('ubc')", method="my own")
    assert resolved(mine, {})[0] == BUNDLE


@pytest.mark.parametrize("name", METHODS)
def test_the_shipped_copies_are_marked_and_up_to_date(name):
    folder = ROOT / "bundles" / name
    copies = ["inference.json", "metadata.json", "logging.conf"]
    if name != "n4":
        copies.append("train.json")
    for copy in copies:
        text = (folder / copy).read_text("utf-8")
        assert "Generated from configs/" in text
        assert text == text_of_copy(folder / "configs" / copy), "run scripts/sync_bundles.py"


def sync(folder):
    return run(sys.executable, ROOT / "scripts/sync_bundles.py", folder, check=False)


def test_syncing_does_not_overwrite_an_edited_copy():
    mine = copy_bundle("ubc")
    edit_config(mine / COPY, steps=7)
    assert "Move it to" in sync(mine).stderr
    assert folders.read_config(mine)["steps"] == 7


def test_after_syncing_an_edit_either_file_can_be_edited_again():
    mine = copy_bundle("ubc")
    edit_config(mine / COPY, steps=7)
    (mine / COPY).replace(mine / ORIGINAL)
    assert sync(mine).returncode == 0
    assert (mine / COPY).read_text("utf-8").count(MARK) == 1
    edit_config(mine / COPY, flips=False)
    config = folders.read_config(mine)
    assert (config["steps"], config["flips"]) == (7, False)
