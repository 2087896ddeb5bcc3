"""Copy into each bundle's top folder the three files that MONAI seeks beside one another.

That is what lets ``--config_file bundles/NAME/inference.json`` work. Edit the originals in
``configs/``, then run this.
"""

import shutil
from pathlib import Path

for configs in (Path(__file__).parents[1] / "bundles").glob("*/configs"):
    for name in ("inference.json", "metadata.json", "logging.conf"):
        shutil.copyfile(configs / name, configs.parent / name)
