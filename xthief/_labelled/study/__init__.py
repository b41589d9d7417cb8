"""The whole comparison of methods on one panel, after Girolimetto's "Thick as THieFs"."""

from xthief._labelled.study.conducting import conduct
from xthief._labelled.study.results import Study
from xthief._labelled.study.tables import Table, tables

__all__ = ["Study", "Table", "conduct", "tables"]
