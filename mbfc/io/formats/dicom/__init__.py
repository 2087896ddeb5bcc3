"""DICOM series in, and derived classic series out."""
