"""Findings become warnings at the user's line, each once."""

import pickle

import pytest

from xthief import XthiefWarning
from xthief.findings import Finding, recorder, report


def test_a_finding_that_several_series_share_is_one_warning():
    zones = [Finding("late", "Wind is late.", "wind", series=(("zone", x),)) for x in ("NL", "BE")]
    with pytest.warns(XthiefWarning) as caught:
        report([*zones, Finding("gap", "A gap."), Finding("gap", "A gap.")])
    assert [str(x.message) for x in caught] == ['zone "NL", zone "BE": Wind is late.', "A gap."]
    assert (caught[0].message.kind, caught[0].filename) == ("late", __file__)


def test_a_warning_keeps_its_fields_on_the_way_from_a_worker():
    copy = pickle.loads(pickle.dumps(XthiefWarning("Two days.", "finding", ("sa",), day=2)))
    assert (str(copy), copy.kind, copy.about) == ("Two days.", "finding", ("sa",))
    assert copy.fields == {"day": 2}


def test_the_tasks_of_a_lazy_call_warn_once_of_each_kind():
    findings, chunks = [], [("singular", "May."), ("singular", "June."), ("lost_days", "July.")]
    record = pickle.dumps(recorder(findings, lazy=True))
    with pytest.warns(XthiefWarning) as caught:
        [pickle.loads(record)([Finding(*chunk)]) for chunk in chunks]
    assert [x.message.kind for x in caught] == ["singular", "lost_days"]
    assert findings == []
