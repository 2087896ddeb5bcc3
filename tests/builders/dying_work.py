"""Work for a pool whose worker dies. New processes import this, so it needs no heavy library."""

import os
import signal
from pathlib import Path

from mbfc.cohort.jobs import Outcome


def die_on_some(group):
    """Kill the worker each time that it meets 1.nii, and the first time that it meets 0.nii."""
    (job,) = group
    first_try = not Path(f"{job.name}.tried").exists()
    Path(f"{job.name}.tried").touch()
    if job.name == "1.nii" or (job.name == "0.nii" and first_try):
        os.kill(os.getpid(), signal.SIGKILL)
    return [Outcome(job.name, "done")]
