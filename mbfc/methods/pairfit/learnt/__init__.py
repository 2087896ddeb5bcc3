"""What PairFit has learnt: small perceptrons that set the weights and the stiffness of the fit.

They never predict the field. ``parameters`` holds and runs them. ``features`` and ``bending``
measure their inputs, and ``cell_terms`` and ``stiffness`` turn their outputs into terms of the fit.

Every literal that shifts, scales or bounds an input or an output in this package is part of the
trained model. Each was chosen to bring a typical value near 0 with a spread near 1. Changing one,
or the order of any features, needs new weights.
"""
