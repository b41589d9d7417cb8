"""The README and the manual: their code and commands run as shown, and their links exist."""

import ast
import importlib
import inspect
import io
import re
import shlex
import shutil
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest
from click.testing import CliRunner

import xthief
from tests.manual_files import write_missing
from tests.sources.services import serving
from tests.support import ROOT, local_cluster
from xthief.accessor import Thief
from xthief.cli import main
from xthief.plot import Plots

MANUAL = sorted((ROOT / "docs").glob("*.md"))


def pages_with(content):
    pages = [page for page in (ROOT / "README.md", ROOT / "CHANGELOG.md", *MANUAL) if content(page)]
    assert pages
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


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


@pages_with(lambda page: blocks(page, "python"))
def test_code_runs_and_prints_what_is_shown(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.setattr("distributed.LocalCluster", lambda **_: local_cluster(processes=False))
    run_page(page.read_text("utf-8"))


@pytest.mark.parametrize("code", ["print(2 / 3)  # {}\n", "print(2 / 3)\n```\n\n```text\n{}\n"])
def test_a_wrong_figure_is_noticed(code):
    run_page(f"```python\n{code.format(0.67)}```\n")
    with pytest.raises(AssertionError):
        run_page(f"```python\n{code.format(0.66)}```\n")


def commands(page):
    """The words of each command in the `sh` blocks."""
    for block in blocks(page, "sh"):
        for line in block.replace("\\\n", "").splitlines():
            for command in line.split("&&"):
                if words := shlex.split(command, comments=True):
                    yield [words[0].removeprefix(".venv/bin/"), *words[1:]]


def calls(page, program):
    return [words[1:] for words in commands(page) if words[0] == program]


@pytest.fixture
def desk(tmp_path, monkeypatch, no_figures):
    """An empty folder, mock services with seven weeks of data, and short studies with no figure."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("xthief.cli.demo._HISTORY", 40)
    monkeypatch.setattr("xthief.cli.demo._TEST", 10)
    with serving("2025-09-10 09:00") as services:
        services.since = "2025-07-25"
        yield


@pages_with(lambda page: calls(page, "xthief"))
@pytest.mark.usefixtures("desk")
def test_commands_run(page):
    for words in calls(page, "xthief"):
        write_missing(words)
        with ExitStack() as stack:
            if "--scheduler" in words:
                cluster = stack.enter_context(local_cluster(processes=False))
                words[words.index("--scheduler") + 1] = cluster.scheduler_address
            result = CliRunner().invoke(main, words, catch_exceptions=False)
        assert result.exit_code == 0, f"xthief {shlex.join(words)}\n{result.output}"
        if "-o" in words:
            output = Path(words[words.index("-o") + 1])
            assert output.exists()
            if output.is_dir():  # The next example may be about another market.
                shutil.rmtree(output)


@pages_with(lambda page: calls(page, "python"))
def test_scripts_exist_and_have_their_flags(page):
    """They measure for minutes, mostly on real data, so they are not run."""
    for script, *words in calls(page, "python"):
        source = (ROOT / script).read_text("utf-8")
        assert all(f'"{word}"' in source for word in words if word.startswith("--"))


@pages_with(lambda page: blocks(page, "py"))
def test_excerpts_run(page):
    """A `py` block runs in the module that its first line names."""
    for code in blocks(page, "py"):
        module = importlib.import_module(re.match(r"# in (\S+)\.py", code)[1].replace("/", "."))
        exec(compile(code, "<page>", "exec"), dict(vars(module)))


@pages_with(lambda page: "](" in page.read_text("utf-8"))
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_the_code_has_what_its_guide_names():
    guide, package = (ROOT / "docs" / "internals.md").read_text("utf-8"), ROOT / "xthief"
    recipes = (ROOT / "docs" / "contributing.md").read_text("utf-8")
    guide += re.search(r"\| to add .*?\n\n", recipes, re.S)[0]
    code = "\n".join(path.read_text("utf-8") for path in package.rglob("*.py"))
    for path in re.findall(r"`([\w/]+(?:/|\.pyi?))`", guide):
        assert (package / path).exists() or (ROOT / path).exists(), path
    for name in re.findall(r"`([\w.]+)`(?<!\.py`)(?<!\.pyi`)", guide):
        assert re.search(rf"\b{name.split('.')[-1]}\b", code), name
    steps = re.findall(r"(?m)^\| \d+ \| (.*?) \| (.*?) \|", guide)
    assert steps
    for names, files in steps:
        text = "".join((package / x).read_text("utf-8") for x in re.findall("`(.*?)`", files))
        for name in re.findall(r"\w+", names):
            assert re.search(rf"(def|class) {name}\b", text), name


def test_the_reference_and_the_readme_are_complete():
    listed = re.findall(r"^   (xthief\.\S+)", (ROOT / "docs" / "api.md").read_text("utf-8"), re.M)
    for module in (xthief, xthief.plot, xthief.experts):
        for name in module.__all__:
            if callable(getattr(module, name)):
                assert f"{module.__name__}.{name}" in listed
    for page in MANUAL:
        if page.name not in ("index.md", "changelog.md"):
            assert f"(docs/{page.name})" in (ROOT / "README.md").read_text("utf-8")


@pytest.mark.parametrize(("accessor", "module"), [(Thief, xthief), (Plots, xthief.plot)])
def test_a_method_is_a_function_whose_help_omits_the_data(accessor, module):
    names = [name for name in vars(accessor) if not name.startswith("_") and name != "plot"]
    assert names
    for name in names:
        method = getattr(accessor, name)
        assert method.__wrapped__ is getattr(module, name)
        first, *others = inspect.signature(method).parameters.values()
        assert not re.search(rf"^{first.name}(,|$)|`data`", method.__doc__, re.M), name
        assert all(other.kind is not other.VAR_KEYWORD for other in others), name
