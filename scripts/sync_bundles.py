"""Copy each bundle's main configs into its top folder.

That is what lets ``--config_file bundles/NAME/inference.json`` work: MONAI seeks the metadata and
the logging config beside it. Edit the originals in ``configs/``, then run this.
"""

import shutil
from pathlib import Path

for name in ("inference.json", "train.json", "metadata.json", "logging.conf"):
    for original in (Path(__file__).parents[1] / "bundles").glob(f"*/configs/{name}"):
        shutil.copyfile(original, original.parents[1] / name)
