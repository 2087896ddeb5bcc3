"""The fit that :class:`mbfc.networks.PairFitNet` steers. Its results must never change."""
