"""One module for each file format, or for the library that reads it."""
