"""Generate the copies at the top of each bundle from the originals in its ``configs/``.

The copies let ``--config_file bundles/NAME/inference.json`` work, since MONAI seeks the metadata
and the logging config beside the config. Run this after editing an original. It takes the folders
of bundles as arguments, and by default does all that are in ``bundles/``.
"""

import sys
from pathlib import Path

from mbfc.bundles.copies import text_of_copy
from mbfc.bundles.edits import COPIED_CONFIGS
from mbfc.bundles.folders import config_file
from mbfc.errors import MbfcError, require

COPIED_FILES = (*COPIED_CONFIGS, "metadata.json", "logging.conf")


def sync(folder: Path) -> None:
    """Write one bundle's copies, unless that would lose an edit to a copied config."""
    require((folder / "configs").is_dir(), f"{folder}: it has no configs/. Give a bundle's folder.")
    originals = [folder / "configs" / name for name in COPIED_FILES]
    originals = [original for original in originals if original.is_file()]
    for original in originals:
        if original.name in COPIED_CONFIGS:
            in_use = config_file(folder, original.name)
            require(
                in_use == original,
                f"{in_use} was edited, though it is generated. Move it to {original}.",
            )
    for original in originals:
        (folder / original.name).write_bytes(text_of_copy(original).encode())


if __name__ == "__main__":
    shipped = [path.parent for path in sorted(Path(__file__).parents[1].glob("bundles/*/configs"))]
    try:
        for bundle in [Path(argument) for argument in sys.argv[1:]] or shipped:
            sync(bundle)
    except MbfcError as error:
        sys.exit(str(error))
