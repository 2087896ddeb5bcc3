"""A drop-in for the ``N4BiasFieldCorrection`` command of ANTs 2.6."""
