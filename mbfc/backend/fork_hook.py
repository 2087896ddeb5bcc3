"""Keeping torch from hanging in a forked process.

OpenMP's threads do not survive a fork. If a parent has used them, a child that asks for them waits
for ever. Users fork without knowing it, through ``multiprocessing`` or nipype, so ``import mbfc``
registers a hook that limits torch to one thread in every child of this process.
"""

import os
import sys


def install_fork_hook() -> None:
    """Have torch use one thread in each process that is forked from this one."""
    if hasattr(os, "register_at_fork"):  # Windows does not fork.
        os.register_at_fork(after_in_child=_limit_torch_to_one_thread)


def _limit_torch_to_one_thread() -> None:
    # Torch may be absent, or half imported by another thread of the parent.
    set_num_threads = getattr(sys.modules.get("torch"), "set_num_threads", None)
    if set_num_threads is not None:
        set_num_threads(1)
