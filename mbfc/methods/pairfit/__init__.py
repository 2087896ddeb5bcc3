"""PairFit, the default method: two places that hold one tissue differ only by the field.

The image is averaged into cells. With y the log image and f the log field, a pair of cells has the
residual e = Δy - Δf, where Δ is the difference between its two cells. The fit minimises

    Σ w · e²  +  Σ λ · (differences of f's coefficients)²,      w = a₁ · a₂ · g / (1 + e² / s²)²

by iteratively reweighted least squares. ``docs/pairfit.md`` explains it. Read the code in this
order:

================= ===============================================================================
``method``        The options, and the way from a volume to its log field.
``fit``           The three stages.
``cells``         y: the object as a grid of cells.
``lattice``       f: a cubic B-spline, plus a profile along any long or thin axis.
``pairs``         Δ, a₁ · a₂ and the sums over pairs.
``solver``        e, w and the normal equations of one stage.
``learnt``        The small networks that set a, g, s and λ.
``differences``   The differences in the penalty.
``packing``       Normal matrices that are built one axis at a time.
``background``    The field outside the object.
``slice_gains``   Scans whose brightness steps from slice to slice.
================= ===============================================================================

The same code runs on NumPy arrays to correct a scan, and on torch tensors to train.
"""
