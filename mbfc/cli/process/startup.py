"""Importing nibabel without pydicom and SciPy.

nibabel imports both if they are installed, which takes longer than reading a head. They are hidden
only during that one import, so mbfc itself can still load them when a file needs them.
"""

import sys
from collections.abc import Sequence

_COMMANDS_THAT_START_QUICKLY = ("correct", "bids", "apply", "ants")
_FLAGS_THAT_READ_NO_SCAN = {"-h", "--help", "--version"}
_OPTIONAL_FOR_NIBABEL = ("pydicom", "scipy")


def import_nibabel_alone(words: Sequence[str]) -> None:
    """Import nibabel in this way, if the command line ``words`` is going to read a scan.

    A NIfTI extension that holds DICOM is then carried over as bytes, unparsed.
    """
    if not words or words[0] not in _COMMANDS_THAT_START_QUICKLY:
        return
    if _FLAGS_THAT_READ_NO_SCAN.intersection(words):
        return
    hidden = [name for name in _OPTIONAL_FOR_NIBABEL if name not in sys.modules]
    for name in hidden:
        sys.modules[name] = None  # type: ignore[assignment]  # Importing it now raises ImportError.
    try:
        import nibabel
    finally:
        for name in hidden:
            del sys.modules[name]
    # nibabel has concluded that it cannot handle SPM's .mat files. It can, since it imports SciPy
    # again when it meets one.
    nibabel.Spm99AnalyzeImage.rw = True
