"""What the manual names exists: its links, paths, campaigns, commands, flags and imports."""

import ast
import pkgutil
import re
import shlex
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import pytest
import typer
import yaml
from markdown_it import MarkdownIt

from aimd_flows.campaigns.plan import load_spec
from aimd_flows.cli import app
from aimd_flows.spec.campaign_file import read_campaign_file, ready_campaigns
from aimd_flows.spec.rungs import plan_rungs

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("examples/*.md"))]
PROGRAM = typer.main.get_command(app)
REPOSITORY_PATH = re.compile(
    r"(?<![\w./-])(?:aimd_flows|benchmarks|docs|examples|potentials|templates|tests|workflows|\.ci)"
    r"/[\w./*-]*"
)
MODULE_PATH = re.compile(r"[a-z_]+(?:/\w+)+\.py")
# What a block of YAML leaves out is taken from here.
CAMPAIGN = {
    "name": "documented",
    "structure": {"builder": "carbon-liquid", "atoms": 8},
    "ladders": [{"temperature": "1000 K"}],
}

every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


@cache
def tokens(page):
    blocks = MarkdownIt().enable("table").parse(page.read_text("utf-8"))
    return [token for block in blocks for token in (block, *(block.children or []))]


def fenced(page, language):
    return [x.content for x in tokens(page) if x.type == "fence" and x.info == language]


def inline_code(page):
    return [token.content for token in tokens(page) if token.type == "code_inline"]


def links(page):
    """The file and the anchor of each relative link or image."""
    targets = [x.attrs.get("href") or x.attrs.get("src") for x in tokens(page)]
    for token in tokens(page):
        if token.type in ("html_block", "html_inline"):
            targets += re.findall(r'(?:src|href)="(.*?)"', token.content)
    for target in filter(None, targets):
        if not re.match(r"\w+:", target):
            path, _, anchor = target.partition("#")
            yield (page.parent / path).resolve() if path else page, anchor


def anchors(page):
    """As GitHub makes them from the headings."""
    found = tokens(page)
    headings = [found[i + 1].content for i, x in enumerate(found) if x.type == "heading_open"]
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def commands(page):
    """The words after `aimd-flows` in each command that a page shows."""
    lines = [line for block in fenced(page, "sh") for line in block.splitlines()]
    for code in inline_code(page):
        # In running text the program's name is often left out.
        if code.partition(" ")[0] in PROGRAM.commands and " --" in code:
            code = f"aimd-flows {code}"
        lines.append(code)
    for line in lines:
        for shown in re.findall(r"(?<![\w./-])aimd-flows ((?:'.*?'|\".*?\"|[^#|&;>)])+)", line):
            yield shlex.split(shown)


def flags(command):
    names = (x for parameter in command.params for x in parameter.opts + parameter.secondary_opts)
    return {*names, "--help", "-h"}


def flags_in(words):
    return {word.partition("=")[0] for word in words if re.match("--?[a-z]", word)}


def imported_from_us(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("aimd_flows"):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def needs_more_than_we_ship(block):
    """Whether it names a user's own file, or a calculator that is not installed."""
    calculators = re.findall(r"calculator: (\w+)", block)
    absent = any(find_spec(package) is None for package in calculators)
    return absent or bool(re.search(r"\b(file|files|template):", block))


@every_page
def test_links_lead_to_a_file_and_a_heading(page):
    broken = [
        f"{path.name}#{anchor}"
        for path, anchor in links(page)
        if not path.exists() or (anchor and anchor not in anchors(path))
    ]
    assert not broken


def test_the_readme_links_every_page():
    assert set(PAGES[1:]) <= {path for path, _ in links(PAGES[0])}


@every_page
def test_paths_and_modules_exist(page):
    code = inline_code(page) + fenced(page, "sh")
    paths = {path.rstrip("/.") for text in code for path in REPOSITORY_PATH.findall(text)}
    for text in inline_code(page):
        if MODULE_PATH.fullmatch(text) and not REPOSITORY_PATH.match(text):
            paths.add(f"aimd_flows/{text}")
    assert not [path for path in paths if not any(ROOT.glob(path))]


@every_page
def test_campaigns_are_valid(page, tmp_path):
    for block in fenced(page, "yaml"):
        shown = yaml.safe_load(block)
        missing = {key: value for key, value in CAMPAIGN.items() if key not in shown}
        if "studies" in shown:
            missing.pop("ladders", None)
        path = tmp_path / "campaign.yaml"
        path.write_text(block + (yaml.safe_dump(missing) if missing else ""), "utf-8")
        if needs_more_than_we_ship(block) or ("engine" in shown and "structure" not in shown):
            read_campaign_file(path)
        else:
            spec = load_spec(str(path))
            assert plan_rungs(spec) or spec.studies


@every_page
def test_commands_take_the_flags_that_are_shown(page):
    for words in commands(page):
        command = PROGRAM
        for word in words:
            if word.startswith("-") or not hasattr(command, "commands"):
                break
            assert word in command.commands, words
            command = command.commands[word]
        assert flags_in(words) <= flags(command), words
        if named := re.match(r"(?:run|check) ([a-z][\w-]+)(?: |$)", " ".join(words)):
            assert named[1] in ready_campaigns(), words


@every_page
def test_flags_that_stand_alone_belong_to_some_command(page):
    known = flags(PROGRAM).union(*map(flags, PROGRAM.commands.values()))
    shown = [code.split()[0] for code in inline_code(page) if code.startswith("--")]
    assert flags_in(shown) <= known


def test_every_command_and_ready_campaign_is_listed():
    listed = {code.split()[0] for code in inline_code(ROOT / "docs" / "commands.md")}
    assert {*PROGRAM.commands, *ready_campaigns()} <= listed


@every_page
def test_python_parses_and_its_names_can_be_imported(page):
    names = [name for block in fenced(page, "python") for name in imported_from_us(block)]
    names += [code for code in inline_code(page) if re.fullmatch(r"aimd_flows(\.\w+)+", code)]
    for name in names:
        assert pkgutil.resolve_name(name) is not None


def test_the_benchmarks_import_names_that_exist():
    """They are too long to run here, so a renaming would break them unnoticed."""
    for script in ROOT.glob("benchmarks/**/*.py"):
        for name in imported_from_us(script.read_text("utf-8")):
            assert pkgutil.resolve_name(name) is not None


def test_the_benchmarks_campaigns_are_valid():
    for path in ROOT.glob("benchmarks/**/*.yaml"):
        assert read_campaign_file(path).ladders
