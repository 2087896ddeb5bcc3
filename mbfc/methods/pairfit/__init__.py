"""PairFit, the default method: two places that hold one tissue differ only by the field.

The image is averaged into cells. With y the log image and f the log field, a pair of cells has the
residual e = Δy - Δf, where Δ is the difference between its two cells. Each solve minimises

    Σ w · e²  +  Σ λ · (differences of f's coefficients)²,      w = a₁ · a₂ · g / (1 + e² / s²)²

with w and λ held at what the field so far gives. That is iteratively reweighted least squares for
the Geman-McClure loss e² / (1 + e² / s²). ``docs/pairfit.md`` explains it. Read the code in this
order:

- ``method``: the options, and the way from a volume to its log field.
- ``fit``: the three stages.
- ``screening``: what is left out first: a border of zeros, and clipped voxels.
- ``outline``: the box around the object, and its shape.
- ``cells``: y, the object as a grid of cells.
- ``lattice``: f, a cubic B-spline, plus a profile along any long or thin axis.
- ``pairs``: Δ, a₁ · a₂ and the sums over pairs.
- ``solver``: e and w, for the steps of one stage.
- ``normal_equations``: the linear system of one step.
- ``learnt``: the small networks that set a, g, s and λ.
- ``differences``: the differences in the penalty.
- ``packing``: normal matrices that are built one axis at a time.
- ``background``: the field outside the object.
- ``separate_objects``: a second object in the scan.
- ``slice_gains``: the option for scans whose brightness steps from slice to slice.
- ``slice_steps``: the warning that suggests it.

The same code runs on NumPy arrays to correct a scan, and on torch tensors to train.
"""
