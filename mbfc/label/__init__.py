"""The MONAI Label app, which ``mbfc label`` starts.

``main`` is the app, and ``task`` corrects one image. ``files`` limits what the server reads and
writes, and ``origins`` which web pages may use it. ``server`` puts that rule in front of MONAI
Label's routes, and ``settings`` carries the command's options to the server's processes.
"""
