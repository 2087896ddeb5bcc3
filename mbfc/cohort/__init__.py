"""Correcting files, from one scan to a whole study.

A run passes through these modules in turn:

1. ``request`` holds what the user asked for.
2. ``planner`` finds the scans and makes a ``plan`` of ``jobs``. ``masks`` gives each job its mask,
   and ``checks`` refuses paths that would lose something.
3. ``workers`` or ``cluster`` hands each group of jobs to ``running``.
4. ``resuming`` reads the ``sidecars`` to tell which results are current. ``running`` fits the
   others, ``writing`` stores them, and ``leftovers`` decides on the files of earlier runs.

``bids`` adds what a BIDS data set needs, and ``qc`` the table and the report.
"""
