"""How the commands speak: options as flags, and progress."""

import pytest
from click.testing import CliRunner

from tests.support import toy_panel
from xthief.cli import main
from xthief.cli.running import respell
from xthief.jobs import scheduler, task
from xthief.progress import compute, in_terminal


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ('Pass tz="CET".', "Pass --tz CET."),
        ("Give a longer window=, or horizon=2.", "Give a longer --window, or --horizon 2."),
        ("Pass replace=True (or neighbours=False).", "Pass --replace (or --no-neighbours)."),
        ('Try column="DE price".', "Try --column 'DE price'."),
        ('Try column=["DE", "FR"].', "Try --column DE --column FR."),
        ("Try quantiles=[0.1, 0.9].", "Try --quantiles 0.1,0.9."),
        ('Pass lead={"wind": 2, "feast": None}.', "Pass --lead wind=2 --lead feast=always."),
    ],
)
def test_options_become_flags(message, expected):
    assert respell(message, main.get_command(None, "forecast")) == expected


@pytest.mark.parametrize(
    "message",
    [
        'The command has no shrink="qis".',
        'The column "my window=3" is empty.',
        "There is no file at data/day=3.csv or day=2024/a.csv or tz=CET.csv.",
        'Use .sel(day="2024").',
        "It has no flag for replace=False.",
    ],
)
def test_other_text_stays(message):
    assert respell(message, main.get_command(None, "forecast")) == message


def test_an_error_names_the_flag(tmp_path):
    toy_panel().to_netcdf(tmp_path / "a.nc")
    words = ["study", str(tmp_path / "a.nc"), "-o", str(tmp_path / "out"), "--start", "2030"]
    result = CliRunner().invoke(main, words)
    assert result.exit_code == 1
    assert "Error: Check --start and --end." in result.stderr


@pytest.mark.parametrize("watched", [False, True])
def test_progress_is_shown_only_in_a_terminal(watched, capsys):
    token = in_terminal.set(watched)
    try:
        total = compute(toy_panel()["observed"].chunk(day=8).count(), "Counting")
    finally:
        in_terminal.reset(token)
    assert total == 12 * 60
    shown = capsys.readouterr().err
    assert ("Counting" in shown and "100%" in shown) if watched else not shown


@pytest.mark.parametrize("workers", [None, 1])
def test_a_task_gets_the_results_of_others_and_lazy_arrays_as_they_are(workers):
    lazy = toy_panel()["observed"].chunk(day=30)
    chunks = task(lambda array: array.chunksizes["day"], array=lazy)
    with scheduler(workers) as where:
        assert compute([chunks, task(sum, chunks)], "Adding", where) == [(30, 30), 60]
