"""Which scans a set of files holds, what each scan is, and which belong together."""
