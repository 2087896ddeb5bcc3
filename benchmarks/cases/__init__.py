"""The test cases, built from a data folder.

A *suite* is a function ``(data, split)`` that yields cases. The split ``"dev"`` uses only training
and validation data, and is for choosing between methods. The split ``"test"`` is for reporting.

Each case seeds its own random numbers. Changing a seed, or the order of the draws, changes the
case, and every published score of it must then be measured again.
"""
