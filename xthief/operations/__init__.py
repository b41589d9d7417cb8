"""The daily job: `forecast`, `publish`, the record, and the locked update of a panel file."""
