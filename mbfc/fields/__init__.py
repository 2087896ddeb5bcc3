"""Splines, grids, masks, smoothing and simulation, as functions on plain tensors."""
