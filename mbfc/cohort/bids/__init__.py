"""The BIDS App: raw data sets in, and derivatives out."""
