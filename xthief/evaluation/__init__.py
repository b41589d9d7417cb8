"""Compute methods side by side (`comparison`), score them, and test their differences.

Scores and tests work on a `Contest`. A new metric goes in `metrics.py`, a new test in
`statistics.py`, and a new label in `labels.py`.
"""
