"""PairFit, the default method: two cells of one tissue differ only by the field."""
