"""The order of imports that docs/architecture.md states."""

import ast
import re

from helpers import ROOT

PACKAGE = ROOT / "mbfc"


def layer_numbers():
    """Each top-level folder or module, and its row in the manual's table."""
    manual = (ROOT / "docs/architecture.md").read_text("utf-8")
    section = manual.split("## Layout")[1].split("\n## ")[0]
    first_cells = re.findall(r"^\| (`.*?) \|", section, re.MULTILINE)
    return {
        name: row for row, cell in enumerate(first_cells) for name in re.findall(r"`(\w+)", cell)
    }


def top_level_name(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def modules_imported_by(path):
    """The modules of mbfc that a file imports, within functions too, as tuples of names."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            continue
        for name in names:
            package, *parts = name.split(".")
            if package == "mbfc" and parts:
                yield tuple(parts)


def living_files():
    return [path for path in PACKAGE.rglob("*.py") if top_level_name(path) != "legacy"]


def test_the_table_lists_every_folder_and_module():
    in_package = {top_level_name(path) for path in living_files()}
    assert in_package == set(layer_numbers())


def test_imports_run_down_the_table():
    layers = layer_numbers()
    upward = []
    for path in living_files():
        for parts in modules_imported_by(path):
            if parts[0] in layers and layers[parts[0]] < layers[top_level_name(path)]:
                upward.append(f"{path.relative_to(ROOT)} imports {'.'.join(parts)}")
    assert upward == []


def test_living_code_reaches_legacy_only_through_its_door():
    from mbfc import legacy

    allowed = {("legacy",)} | {("legacy", name) for name in legacy.__all__}
    past_the_door = []
    for path in living_files():
        for parts in modules_imported_by(path):
            if parts[0] == "legacy" and parts not in allowed:
                past_the_door.append(f"{path.relative_to(ROOT)} imports {'.'.join(parts)}")
    assert past_the_door == []
