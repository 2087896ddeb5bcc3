"""What the commands share: running methods, timing them, and writing the manual's tables."""
