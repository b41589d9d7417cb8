"""`study` and `replicate`: compare all methods on a panel, and write a report."""
