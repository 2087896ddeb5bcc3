#!/bin/sh
# Install the MONAI Label server into the environment of $PYTHON (default: python), beside mbfc.
# A plain `pip install monailabel` would also bring torchvision, sam2 and many MONAI extras.
# pip reports those as unmet afterwards; the server runs without them.
set -eu
PYTHON="${PYTHON:-python}"
"$PYTHON" -m pip install --quiet 'pydicom<3' uvicorn fastapi pydantic-settings python-multipart \
    requests-toolbelt schedule timeloop cachetools watchdog psutil dicomweb-client girder-client \
    google-auth pyjwt passlib pynrrd SimpleITK itk-core jsonschema setuptools
"$PYTHON" -m pip install --quiet --no-deps monailabel==0.8.5 pydicom-seg==0.4.1
