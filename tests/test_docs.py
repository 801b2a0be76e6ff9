"""The examples of the README and of docs/ run. docs/architecture.md says how to mark them."""

import os
import re
import shlex
import subprocess
import sys
import textwrap
import tomllib
from pathlib import Path
from typing import NamedTuple

import click
import pytest
from click.testing import CliRunner

import hwsync
from hwsync.cli.main import cli

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CONTEXT = click.Context(cli)
COMMANDS = {name: cli.get_command(CONTEXT, name) for name in cli.list_commands(CONTEXT)}
BLOCK = re.compile(
    r"^(?: *<!-- (?P<mark>[a-z ]+): (?P<value>[^\n]+?) -->\n+)?"
    r"(?P<indent> *)```(?P<language>\w*)\n(?P<code>.*?)^(?P=indent)```$",
    re.MULTILINE | re.DOTALL,
)
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


class Block(NamedTuple):
    line: int
    language: str
    code: str
    mark: str | None
    value: str | None


def blocks(page):
    text = page.read_text("utf-8")
    for found in BLOCK.finditer(text):
        line = text.count("\n", 0, found.start("code"))
        code = textwrap.dedent(found["code"])
        yield Block(line, found["language"], code, found["mark"], found["value"])


def run_examples(page):
    """Run a page from top to bottom in the current folder."""
    namespace = {"__name__": "__main__"}
    for block in blocks(page):
        where = f"{page.name}:{block.line}"
        assert block.mark in (None, "file", "append", "exit", "not run"), where
        assert block.language not in ("", "bash", "shell", "console", "py"), where
        if block.language == "toml":
            tomllib.loads(block.code)
        if block.language == "python":
            code = compile("\n" * block.line + block.code, str(page), "exec")
        if block.mark in ("file", "append"):
            with Path(block.value).open("w" if block.mark == "file" else "a") as file:
                file.write("\n" * bool(file.tell()) + block.code)
        elif block.mark == "not run":
            continue
        elif block.language == "python":
            exec(code, namespace)
        elif block.language == "sh":
            status, output = run_shell(block.code)
            assert status == int(block.value or 0), f"{where}\n{output}"


def run_shell(script):
    """The exit status and the output. Plain `hwsync` lines run in this process, to save time."""
    lines = [re.sub(r"(^| +)# .*", "", line) for line in script.replace("\\\n", "").splitlines()]
    if all(re.fullmatch(r"hwsync [\w .,:=/-]+|", line) for line in lines):
        for line in filter(None, lines):
            result = CliRunner().invoke(cli, line.split()[1:], catch_exceptions=False)
            if result.exit_code:
                return result.exit_code, result.output
        return 0, ""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    run = subprocess.run(
        ["bash", "-eo", "pipefail", "-c", script],
        env=os.environ | {"PATH": path},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    return run.returncode, run.stdout + run.stderr


def check_command_lines(text):
    """Every `hwsync COMMAND --flag` that starts a line names a real command and real flags."""
    for line in re.findall(r"^ *(?:\S*/)?hwsync ([a-z].*)", text.replace("\\\n", ""), re.MULTILINE):
        name, *words = shlex.split(re.split(r" (?:[|>]|&&)", line)[0], comments=True)
        assert name in COMMANDS, line
        flags = {flag for option in COMMANDS[name].get_params(CONTEXT) for flag in option.opts}
        assert {word.split("=")[0] for word in words if re.match("--?[a-z]", word)} <= flags, line


@every_page
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(page)


@every_page
def test_commands_and_flags_exist_even_where_they_are_not_run(page):
    for block in blocks(page):
        if block.language == "sh":
            check_command_lines(block.code)


@pytest.mark.parametrize("name", sorted(COMMANDS))
def test_help_has_examples_that_use_real_flags(name):
    examples = COMMANDS[name].help.partition("Examples:")[2]
    assert f"hwsync {name}" in examples
    check_command_lines(examples)


@pytest.mark.parametrize(
    "text",
    [
        "```sh\nfalse\ntrue\n```",
        "```sh\nhwsync info absent.h5  # a comment\nhwsync --version\n```",
        "<!-- exit: 3 -->\n```sh\ntrue\n```",
        "- item\n\n  ```python\n  assert 1 == 2\n  ```",
        "```bash\ntrue\n```",
    ],
)
def test_a_wrong_example_fails(text, tmp_path):
    (tmp_path / "page.md").write_text(text)
    with pytest.raises(AssertionError):
        run_examples(tmp_path / "page.md")


@every_page
def test_links_lead_somewhere(page):
    prose = BLOCK.sub("", page.read_text("utf-8"))
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in headings]
            assert anchor in slugs, f"{name}#{anchor}"


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_every_command_and_public_name_is_documented():
    commands, api = (
        (ROOT / "docs" / n).read_text("utf-8") for n in ("commands.md", "python-api.md")
    )
    assert [name for name in COMMANDS if f"`hwsync {name}" not in commands] == []
    assert [name for name in hwsync.__all__ if not re.search(rf"`{name}\b", api)] == []
