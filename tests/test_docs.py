"""Every code block of the README and the manual runs, and prints what its comments say."""

import re
import shlex
import sys
from importlib.util import find_spec
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest

import jrobust
from jrobust._cli.main import main, make_parser

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
QUICK_PAGES = "coming-from", "models", "failures", "log-files", "export"
BLOCK = re.compile(r'^```(\w*)(?: title="(.+?)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)
NUMBER = re.compile(r"(?<![\w.])-?\d+\.?\d*(?:e[+-]?\d+)?")


def checked_print(code):
    """After `print(...)  # prints 1.23, 4.5`, those numbers must come out, to the digits shown. A `;` ends the list."""

    def check(*values):
        line = code.splitlines()[sys._getframe(1).f_lineno - 1]
        comment = line.partition("# ")[2]
        assert comment.startswith("prints") or not NUMBER.search(comment), (
            f"Nothing checks the figure in: {line}"
        )
        printed = NUMBER.findall(" ".join(map(str, values)))
        if stated := NUMBER.findall(comment.partition(";")[0]):
            rounded = [
                f"{float(found):.{len(shown.partition('.')[2])}f}" for found, shown in zip(printed, stated)
            ]
            assert rounded == stated, line

    return check


def run_command(command):
    program, *arguments = shlex.split(command, comments=True)
    if program == "jrobust":
        assert main([*arguments, "--no-cache"]) == 0
    elif arguments[:1] == ["-m"]:
        assert find_spec(arguments[1]) or (ROOT / arguments[1].replace(".", "/")).exists()
    else:
        assert [program, arguments[0]] == ["pip", "install"]  # .ci/run does the installing.


def check_text(text, printed):
    """Commands that take too long to run must at least parse. Other text is what an earlier block printed."""
    if text.startswith("jrobust "):
        for command in text.splitlines():
            make_parser().parse_args(shlex.split(command)[1:])
    else:
        assert text in printed.out + printed.err


def as_case(page):
    return pytest.param(page, id=page.stem, marks=[] if page.stem in QUICK_PAGES else [pytest.mark.slow])


@pytest.mark.parametrize("page", [as_case(page) for page in PAGES if "```" in page.read_text("utf-8")])
def test_the_page_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT)
    monkeypatch.syspath_prepend(tmp_path)
    names = {"__name__": "page"}
    # Each page starts as a new process would, in float32.
    jax.config.update("jax_enable_x64", False)
    # The other pages compile long programs for short runs.
    long_runs = ("README", "tutorial", "tuning", "architecture")
    jax.config.update("jax_disable_most_optimizations", page.stem not in long_runs)
    try:
        for language, title, code in BLOCK.findall(page.read_text("utf-8")):
            assert language in ("python", "sh", "text", "math", "csv", "c"), (
                f"A block of {language!r} would not be run."
            )
            if title:
                Path(title).write_text(code, encoding="utf-8")
            elif language == "python":
                names["print"] = checked_print(code)
                exec(compile(code, page.name, "exec"), names)
            elif language == "sh":
                for command in re.split(r"&&|\n", code.strip()):
                    run_command(command)
            elif language == "text":
                check_text(code, capsys.readouterr())
    finally:
        jax.config.update("jax_enable_x64", True)
        jax.config.update("jax_disable_most_optimizations", False)
        plt.close("all")


def test_the_api_page_lists_every_public_name():
    listed = re.findall(
        r"^::: jrobust\.([^_\s]\w*)$", (ROOT / "docs/api.md").read_text("utf-8"), re.MULTILINE
    )
    assert sorted(listed) == sorted(jrobust.__all__)
    assert all(getattr(jrobust, name).__doc__ for name in listed)
