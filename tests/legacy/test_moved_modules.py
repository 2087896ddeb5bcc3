"""Imports and pickles that name a module of an earlier release still work."""

from importlib import import_module

import pytest
from helpers import ROOT

from mbfc import legacy
from mbfc.legacy.import_hook import MOVED_MODULES

# For each public class or function of the second release: the module that defined it, its name,
# and the package that exports it.
DEFINITIONS = (ROOT / "tests/legacy/v2/definitions.txt").read_text().splitlines()
FIRST_DEFINITIONS = [
    "mbfc.networks.pairfit PairFitNet mbfc.networks",
    "mbfc.training.augment RandPosed mbfc.training",
    "mbfc.training.engine start mbfc.training",
    "mbfc.training.pairfit PairFitLoss mbfc.training",
]


def test_each_public_name_is_still_found_in_the_module_that_defined_it():
    for line in FIRST_DEFINITIONS + DEFINITIONS:
        module, name, package = line.split()
        found = getattr(import_module(module), name, None)
        assert found is getattr(import_module(package), name), f"{line}: add to MOVED_MODULES"


@pytest.mark.parametrize(("old_path", "new_path"), MOVED_MODULES.items())
def test_an_old_path_gives_the_new_module_itself(old_path, new_path):
    assert import_module(old_path) is import_module(new_path)


def test_a_removed_package_has_no_other_modules():
    with pytest.raises(ModuleNotFoundError):
        import_module("mbfc.released.recipes")


def test_every_name_of_the_door_leads_somewhere():
    assert [getattr(legacy, name).__name__ for name in legacy.__all__] == legacy.__all__
