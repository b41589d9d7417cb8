"""Calls for mypy to check. It reports an `ignore` that is not needed, so each marks a refusal."""

import xthief


def a_misspelt_structure_is_refused() -> None:
    xthief.combine(xthief.simulate(), structure="by_expert", shrink="qis")
    xthief.combine(xthief.simulate(), structure="by_exprt")  # type: ignore[arg-type]
