"""The MONAI Label app, which ``mbfc label`` starts.

``main`` is the app. It offers the methods in ``models``, each as a ``task`` and perhaps with a
``trainer``, and ``requests`` checks their options. ``files`` limits what the server reads and
writes, and ``origins`` which web pages may use it. ``server`` puts that rule in front of MONAI
Label's routes, and ``settings`` carries the command's options to the server's processes.
"""
