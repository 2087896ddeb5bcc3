"""The examples and the objective that train :class:`mbfc.networks.PairFitNetV2`."""
