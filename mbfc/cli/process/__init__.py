"""What the ``mbfc`` program does to its whole process: one measure to a file, with its reason.

:func:`mbfc.cli.run` applies them. A caller of :func:`mbfc.cli.main` keeps its process as it was.
"""
