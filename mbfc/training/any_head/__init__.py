"""Turning a few training heads into the many kinds that users bring.

``loading`` lists the heads and marks their brains. ``variety`` holds the random transform, whose
steps are in ``tissues`` and ``views``.
"""
