"""Random fields, and scans that are made from label maps or from nothing."""
