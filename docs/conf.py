"""The manual as a site. Its source folder is the repository, so links work in both places."""

import inspect
import os
import re
import shutil
import sys
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.util.inspect import stringify_signature

import mbfc

os.environ["NIPYPE_NO_ET"] = "1"  # nipype would otherwise ask a server for updates.
vars(mbfc).update({name: getattr(mbfc, name) for name in mbfc.__all__})  # They load on first use.

project, release = "mbfc", mbfc.__version__
root_doc = "README"
include_patterns = [
    "README.md",
    "docs/*.md",
    "docs/*.rst",
    "transforms/*.md",
    "bundles/*/docs/*.md",
]
exclude_patterns = [".*", "build", "runs"]  # Large, and slow to search.
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
autodoc_default_options = {"members": True}
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
add_module_names = False
python_maximum_signature_line_length = 88
toc_object_entries_show_parents = "hide"
html_theme = "furo"
html_title = f"{project} {release}"
html_copy_source = html_show_copyright = False


def _link_folders_to_readmes(app: Sphinx, name: str, source: list[str]) -> None:
    """A repository's browser shows a folder's README by itself, but Sphinx needs a link to it."""
    folder = Path(app.srcdir, name).parent

    def to_readme(link: re.Match[str]) -> str:
        target = link["target"]
        return f"]({target}/README.md)" if (folder / target).is_dir() else link.group()

    source[0] = re.sub(r"\]\((?P<target>[^)#:]+)\)", to_readme, source[0])


def _add_sidebar(app: Sphinx, name: str, source: list[str]) -> None:
    """Make the sidebar from the README's table of pages, so that there is one list of them."""
    if name != root_doc:
        return
    _, _, table_of_pages = source[0].partition("## Manual")
    pages = re.findall(r"\]\((docs/\w+)\.\w+\)", table_of_pages)
    sections = {
        "Manual": [*dict.fromkeys(pages), "transforms/README"],
        "Model cards": ["bundles/*/docs/README"],
    }
    for caption, names in sections.items():
        lines = ["```{toctree}", f":caption: {caption}", ":hidden:", ":glob:", *names, "```"]
        source[0] += "\n" + "\n".join(lines) + "\n"


def _skip_aliases(app: Sphinx, what: str, name: str, member: Any, *_: Any) -> bool | None:
    """Leave out MONAI's other spellings of a dictionary transform."""
    if isinstance(member, type) and member.__name__ != name:
        return True
    return None  # Leaves the choice to autodoc.


def _own_signature(app: Sphinx, what: str, name: str, member: Any, *_: Any) -> tuple | None:
    """MONAI's ``MapTransform.__new__`` hides the arguments of ``__init__``."""
    if what != "class" or not hasattr(member, "key_iterator"):
        return None
    arguments = list(inspect.signature(member.__init__).parameters.values())[1:]
    bare = [argument.replace(annotation=argument.empty) for argument in arguments]
    return stringify_signature(inspect.Signature(bare)), None


def _keep_bars(app: Sphinx, what: str, name: str, member: Any, _: Any, lines: list[str]) -> None:
    """In these docstrings, bars mark an absolute value and never a substitution."""

    def escape_unless_code(match: re.Match[str]) -> str:
        return match["code"] or r"\|"

    for index, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...")):
            lines[index] = re.sub(r"(?P<code>``.*?``)|\|", escape_unless_code, line)


def _list_traits(app: Sphinx, what: str, name: str, member: Any, _: Any, lines: list[str]) -> None:
    """A nipype interface documents its inputs and outputs in their traits."""
    for title, spec in (("Inputs", "input_spec"), ("Outputs", "output_spec")):
        if what == "class" and hasattr(member, spec):
            traits = getattr(member, spec).class_traits(transient=None)
            lines += ["", f":{title}:"]
            lines += [f"    * **{key}**: {trait.desc}" for key, trait in traits.items()]


def _check_complete(app: Sphinx, environment: Any) -> None:
    """Autodoc passes over a public name that has no docstring, and says nothing."""
    shown = environment.get_domain("py")
    for module in shown.modules:
        for name in sys.modules[module].__all__:
            is_alias = getattr(sys.modules[module], name).__name__ != name
            if not is_alias and f"{module}.{name}" not in shown.objects:
                logging.getLogger(__name__).warning("The API reference lacks %s.%s", module, name)


def _add_index(app: Sphinx, error: Exception | None) -> None:
    """Make the README the page that a web server shows first."""
    if error is None and app.builder.name == "html":
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    """Connect the functions above."""
    app.connect("source-read", _link_folders_to_readmes)
    app.connect("source-read", _add_sidebar)
    app.connect("autodoc-skip-member", _skip_aliases)
    app.connect("autodoc-process-docstring", _list_traits)
    app.connect("autodoc-process-docstring", _keep_bars)
    app.connect("autodoc-process-signature", _own_signature)
    app.connect("env-check-consistency", _check_complete)
    app.connect("build-finished", _add_index)
