"""The first version of PairFit, which :class:`mbfc.networks.PairFitNet` steers.

The idea is that of today's (``docs/pairfit.md``): two cells of one tissue differ only by the field,
so a spline is fitted robustly to the differences within pairs of cells. ``fit`` is the place to
start reading. Users keep weights for this version, so its results must never change, and the
numbers in these files are part of what those weights were trained with.
"""
