"""Scans in and out, with their headers kept. Nothing here imports torch."""
