"""Whole studies: finding the scans, running them, and the page to check them on."""
