"""The README and the manual: their code runs as shown, and their links and flags exist."""

import ast
import inspect
import io
import re
import shlex
from contextlib import suppress

import pytest

import xthief
from tests.support import ROOT
from xthief.accessor import Thief
from xthief.cli import main
from xthief.plot import Plots

MANUAL = sorted((ROOT / "docs").glob("*.md"))
PAGES = pytest.mark.parametrize("page", [ROOT / "README.md", *MANUAL], ids=lambda page: page.name)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def stated_outputs(code):
    """The comments of print calls that are Python literals, such as `# 75.0`, by line number."""
    for number, line in enumerate(code.splitlines(), start=1):
        if found := re.fullmatch(r"print\(.*\)  # (.*)", line):
            with suppress(SyntaxError, ValueError):
                ast.literal_eval(found[1])
                yield number, found[1]


def agree(printed, stated):
    """Whether two texts are equal but for spacing, to as many decimals as are stated."""
    number = r"(-?\d+\.\d+)"
    own, theirs = (re.split(number, " ".join(text.split())) for text in (printed, stated))
    return own[::2] == theirs[::2] and all(
        round(float(x), len(y.partition(".")[2])) == float(y)
        for x, y in zip(own[1::2], theirs[1::2], strict=True)
    )


def run_page(text):
    """Run the `python` blocks. A `text` block right after one is all that it prints."""
    printed = []

    def record(*values, **options):
        print(*values, **options, file=(out := io.StringIO()))
        printed.append((inspect.currentframe().f_back.f_lineno, out.getvalue()))

    namespace = {"print": record}
    pattern = r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?"
    for code, shown in re.findall(pattern, text, re.M | re.S):
        printed.clear()
        exec(compile(code, "<page>", "exec"), namespace)
        for line, stated in stated_outputs(code):
            assert agree(dict(printed)[line], stated), dict(printed)[line]
        output = "".join(part for _, part in printed)
        assert not shown or agree(output, shown), output


@PAGES
def test_code_runs_and_prints_what_is_shown(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    run_page(page.read_text("utf-8"))


@pytest.mark.parametrize("code", ["print(2 / 3)  # {}\n", "print(2 / 3)\n```\n\n```text\n{}\n"])
def test_a_wrong_figure_is_noticed(code):
    run_page(f"```python\n{code.format(0.67)}```\n")
    with pytest.raises(AssertionError):
        run_page(f"```python\n{code.format(0.66)}```\n")


@PAGES
def test_commands_have_their_flags(page):
    for block in blocks(page, "(?:sh|bash|console)"):
        for line in re.findall(r"^(?:\$ )?xthief (.*)", block.replace("\\\n", ""), re.M):
            name, *words = shlex.split(line, comments=True)
            flags = {flag for param in main.get_command(None, name).params for flag in param.opts}
            assert {word for word in words if re.match("--?[a-z]", word)} <= flags | {"--help"}


@PAGES
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_the_reference_and_the_readme_are_complete():
    listed = re.findall(r"^   (xthief\.\S+)", (ROOT / "docs" / "api.md").read_text("utf-8"), re.M)
    for module in (xthief, xthief.plot, xthief.experts):
        for name in module.__all__:
            if callable(getattr(module, name)):
                assert f"{module.__name__}.{name}" in listed
    for page in MANUAL:
        assert page.name == "index.md" or f"(docs/{page.name})" in (ROOT / "README.md").read_text()


@pytest.mark.parametrize(("accessor", "module"), [(Thief, xthief), (Plots, xthief.plot)])
def test_a_method_is_a_function_whose_help_omits_the_data(accessor, module):
    for name, method in vars(accessor).items():
        if inspect.isfunction(method) and not name.startswith("_"):
            assert method.__wrapped__ is getattr(module, name)
            first, *others = inspect.signature(method).parameters.values()
            assert not re.search(rf"^{first.name}(,|$)|`data`", method.__doc__, re.M), name
            assert all(other.kind is not other.VAR_KEYWORD for other in others), name
