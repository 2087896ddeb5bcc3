"""The examples and the objective that train PairFit.

``sources`` reads the data. ``examples`` makes one example: it takes anatomy from
``simulated_examples`` or ``real_examples``, and adds a field from ``shading``. ``nuisances`` may
then add a change that is no field, and ``loss`` scores the fit.

The probabilities and ranges in this package are the training distribution. None is critical, but
the shipped weights were trained with exactly these.
"""
