"""Splines, grids, masks and smoothing, as functions of arrays or tensors."""
