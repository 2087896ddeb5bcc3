"""What surrounds every method: preparing the volume, scaling the field, and sharing it."""
