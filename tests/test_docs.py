"""The manual's examples run and print what it shows, and its links lead somewhere.

`python -m tests.test_docs` rewrites the examples' outputs and pictures from a fresh run.
"""

import doctest
import importlib
import io
import math
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import tomllib
from contextlib import chdir, redirect_stdout
from pathlib import Path

import matplotlib
import pytest

import adaptree
from adaptree.cli import sales

matplotlib.use("agg")

ROOT = Path(__file__).parent.parent
README, DOCS = ROOT / "README.md", ROOT / "docs"
PAGES = [README, *sorted(DOCS.glob("*.md"))]
PACKAGE = Path(adaptree.__file__).parent
# A block of text that directly follows an example is its output.
EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.M | re.S)
NUMBER = re.compile(r"(?<![\w:.-])(-?\d+(?:\.\d+)?)(?![\w:-])")
DEMO_ROWS = 50_000

# The Spark tests run that page's examples, since they need Java.
WITH_EXAMPLES = [p for p in PAGES if EXAMPLE.search(p.read_text("utf-8")) and p.stem != "spark"]
MODULES = [
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(PACKAGE.rglob("*.py"))
    if ">>> " in path.read_text("utf-8") and path.parent.name != "spark"
]


def run_examples(text):
    """Run them in the current folder. Yields each one's match, and what it printed."""
    if "sales.csv" in text:
        Path("sales.csv").write_bytes(sales.as_csv(DEMO_ROWS, seed=0))
    names = {"__name__": "example"}
    for example in EXAMPLE.finditer(text):
        lines_above = "\n" * text.count("\n", 0, example.start(1))
        with redirect_stdout(io.StringIO()) as printed:
            exec(compile(lines_above + example[1], "the page", "exec"), names)
        yield example, printed.getvalue()


def reads_alike(shown, printed):
    """The same words. A number may be off by 10% or its last digit, as on another processor."""
    shown, printed = (NUMBER.split(" ".join(text.split())) for text in (shown, printed))

    def is_close(a, b):
        last_digit = 10.0 ** -len(a.partition(".")[2])
        return math.isclose(float(a), float(b), rel_tol=0.1, abs_tol=1.01 * last_digit)

    return shown[::2] == printed[::2] and all(map(is_close, shown[1::2], printed[1::2]))


def test_an_outdated_output_is_noticed():
    assert reads_alike("error 0.52 at 08:00", "error  0.54 at 08:00\n")
    assert not reads_alike("error 0.52 at 08:00", "error 0.62 at 08:00")
    assert not reads_alike("error 0.52 at 08:00", "error 0.52 at 09:00")
    assert not reads_alike("same: True", "same: False")


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
def test_a_pages_examples_run_and_print_what_it_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for example, printed in run_examples(page.read_text("utf-8")):
        assert example[2] is None or reads_alike(example[2], printed), printed


def test_the_readmes_commands_run(tmp_path):
    blocks = re.findall(r"^```sh\n(.*?)^```", README.read_text("utf-8"), re.M | re.S)
    lines = re.findall(r"^adaptree .*", "".join(blocks), re.M)
    assert lines
    for line in "adaptree demo", *lines:
        command = [sys.executable, "-m", *shlex.split(line, comments=True)]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
    assert (tmp_path / "sales.csv").read_bytes() == sales.as_csv(DEMO_ROWS, seed=0)


@pytest.mark.parametrize("name", MODULES)
def test_a_modules_examples_give_what_they_show(name):
    failed, attempted = doctest.testmod(importlib.import_module(name))
    assert (failed, attempted > 0) == (0, True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_the_site_lists_every_page():
    listed = re.findall(r"[\w-]+\.md", (ROOT / "mkdocs.yml").read_text("utf-8"))
    assert sorted(listed) == sorted(page.name for page in DOCS.glob("*.md"))


def test_the_reference_has_every_public_name():
    reference = (DOCS / "reference.md").read_text("utf-8")
    assert set(adaptree.__all__) <= set(re.findall(r"^::: adaptree\.(\w+)", reference, re.M))


def test_the_citation_has_the_projects_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def refresh(page):
    text = page.read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for example, printed in reversed(list(run_examples(text))):
            if example[2] is not None:
                text = text[: example.start(2)] + printed + text[example.end(2) :]
        for picture in Path().glob("*.png"):
            shutil.copy(picture, DOCS)
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or WITH_EXAMPLES:
        refresh(page)
