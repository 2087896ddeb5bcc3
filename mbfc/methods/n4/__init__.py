"""N4 (Tustison et al., 2010), with its spline fitted one axis at a time.

- ``fit`` has the loop. It alternates ``sharpen`` with a spline fit until ``convergence`` stops it.
- ``itk`` wraps the loop as ITK's filter, and ``method`` as ``--method n4``.
"""
