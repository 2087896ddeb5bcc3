"""The examples and the objective that train PairFit.

``sources`` reads the data. ``examples`` makes one example from a *draft*, which is anatomy that has
no added field or noise yet (``drafts``). ``real_drafts`` and ``simulated_drafts`` make those, with
the help of ``anatomy``, ``contrasts``, ``textures`` and ``poses``. ``shading`` draws the field.
``nuisances`` may then add a change that is no field, and ``loss`` scores the fit.

The probabilities and ranges in this package are the training distribution. None is critical. The
classes' defaults are those of the first phase, ``train.json``; the later phases state their own.
"""
