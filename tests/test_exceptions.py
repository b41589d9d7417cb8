"""Warnings carry fields, and repeated ones are issued once."""

import pickle
import warnings

from xthief.exceptions import LostDaysWarning, WarnOnce, XthiefWarning, each_warning_once, warn


def test_fields_survive_pickling():
    warning = LostDaysWarning("Two days.", "lost_days", ("sa",), days=[1, 2]).changed(partial=True)
    copy = pickle.loads(pickle.dumps(warning))
    assert (type(copy), str(copy), copy.fields) == (LostDaysWarning, "Two days.", {"days": [1, 2]})
    assert copy.key == ("lost_days", ("sa",))


def test_chunks_are_merged_by_their_fields_and_whole_results_by_their_text():
    with warnings.catch_warnings(record=True) as caught, each_warning_once():
        warnings.simplefilter("always")
        for text, expert in [("A, May.", "A"), ("A, June.", "A"), ("B, May.", "B")]:
            warn(XthiefWarning(text, "left_out", (expert,)).changed(partial=True))
        for text in ["One.", "Two.", "One."]:
            warn(XthiefWarning(text, "left_out"))
    expected = ["A, May. Other days gave the same warning.", "B, May.", "One.", "Two."]
    assert [str(x.message) for x in caught] == expected
    assert caught[0].filename == __file__


def test_a_lazy_call_warns_once_of_each_kind():
    once = WarnOnce(lazy=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for text, kind in [("May.", "singular"), ("June.", "singular"), ("July.", "lost_days")]:
            pickle.loads(pickle.dumps(once))(XthiefWarning(text, kind))
    assert [x.message.kind for x in caught] == ["singular", "lost_days"]
