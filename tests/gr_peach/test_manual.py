"""The manual's code and commands run, its links lead somewhere, and it names all that is public."""

import inspect
import json
import re
import shlex
import subprocess
from dataclasses import fields

import pytest
import yaml

import peach_mimo as pm
from gnuradio import peach
from gr_peach import cli
from gr_peach.running import flowgraph
from peach_mimo.scenarios import SCENARIOS
from peach_mimo.sweeps.table import cell_text
from support import ROOT, gr_peach, python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
REFERENCE = sorted((ROOT / "docs" / "reference").glob("*.md"))


def listings(page, language):
    found = re.findall(rf"(<!-- not run.*\n)?```{language}\n((?s:.*?))```", page.read_text())
    return [text for skipped, text in found if not skipped]


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if listings(page, "(?:python|json)") or page.stem in ("install", "examples")],
    ids=lambda page: page.stem,
)
def test_code_and_commands_run(page, tmp_path):
    for text in listings(page, "toml"):
        (tmp_path / "mine.toml").write_text(text)
    results = [python("-c", "\n".join(listings(page, "python")), cwd=tmp_path)]
    for line in "".join(listings(page, "sh")).splitlines():
        results.append(gr_peach(*shlex.split(line.removeprefix("gr-peach "), comments=True), cwd=tmp_path))
    for result in results:
        assert result.returncode == 0, result.stdout + result.stderr
    for text in listings(page, "json"):
        (tmp_path / "frame.json").write_text(text)
        users = json.loads(text)["users"]
        assert pm.load_frame(tmp_path / "frame.json").n_users == (
            len(users) if isinstance(users, list) else users
        )


JOBS = re.findall(r"^\| [a-z].* \| `gr-peach (.*)` \| \[.*$", PAGES[0].read_text(), re.M)


def test_the_readme_and_the_manual_open_with_the_same_jobs():
    readme, manual = (
        re.search(r"(?s)\| I want to.*?\n\n", page.read_text())[0]
        for page in (PAGES[0], ROOT / "docs/README.md")
    )
    assert readme.replace("(docs/", "(") == manual
    labels = {yaml.safe_load(path.read_text())["label"] for path in ROOT.glob("grc/*.yml")}
    cells = [row.split(" | ")[1] for row in manual.splitlines()[2:-1]]
    named = {name for cell in cells for name in re.split(", | or ", cell)}
    assert (named - labels, len(JOBS)) == ({"any estimator", "none"}, 7)


@pytest.mark.slow
@pytest.mark.parametrize("words", JOBS)
def test_each_job_works_in_an_empty_folder(words, tmp_path):
    result = gr_peach(*words.split(), cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert result.stdout


def test_the_architecture_names_each_folder():
    tables = re.findall(r"(?s)\| In `(\S+)` \| Holds(.*?)\n\n", (ROOT / "docs/architecture.md").read_text())
    assert len(tables) == 3
    for package, table in tables:
        named = {
            name for row in table.splitlines()[2:] for name in re.findall(r"`(\w+)`", row.split(" | ")[0])
        }
        assert named == {path.name for path in (ROOT / "gr-peach" / package).glob("[a-z]*") if path.is_dir()}


def test_the_manual_has_each_scenarios_settings_and_defaults():
    table = re.search(r"(?s)\| Setting \|.*?\n\n", (ROOT / "docs/sweeps.md").read_text())[0]
    rows = [
        [cell.strip(" `").replace("−", "-") for cell in row.split("|")[1:-1]]
        for row in table.splitlines()[:-1]
    ]
    for column, name in enumerate(rows[0][2:], 2):
        defaults = {each.name: cell_text(each.default) or "none" for each in fields(SCENARIOS[name])}
        assert {row[0]: row[column] for row in rows[2:] if row[column]} == defaults | {"seed": "0"}


def test_the_readme_shows_what_the_demo_prints(tmp_path):
    result = subprocess.run(
        [ROOT / "scripts" / "demo.sh"], capture_output=True, text=True, cwd=tmp_path, timeout=110
    )
    assert result.returncode == 0, result.stderr
    shown, number = listings(PAGES[0], "text")[0], r"-\d+\.\d+"
    assert re.sub(number, "", shown).split() == re.sub(number, "", result.stdout).split()
    figures = [[float(value) for value in re.findall(number, text)] for text in (shown, result.stdout)]
    assert figures[0] == pytest.approx(figures[1], abs=0.05)


@pytest.mark.parametrize("page", PAGES + REFERENCE, ids=lambda page: f"{page.parent.name}/{page.stem}")
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r'(?:\]\(|src=")(?!http)([^)#"]*)#?([^)"]*)', page.read_text()):
        file = page.parent / target if target else page
        assert file.is_file(), target
        headings = re.findall(r"^#+ (.*)", file.read_text(), re.M) if anchor else [""]
        assert anchor in [
            re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
        ], anchor


def test_help_prints_types_by_their_short_names():
    things = [getattr(module, name) for module in (pm, pm.plot, peach) for name in module.__all__]
    for thing in filter(callable, things):
        if thing is not peach.BlockError:
            lengths = [len(str(each.annotation)) for each in inspect.signature(thing).parameters.values()]
            assert max(lengths, default=0) < 100, thing


def test_the_reference_is_complete_and_up_to_date():
    result = python(ROOT / "scripts" / "reference.py", "--check")
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("library", pm.__all__),
        ("blocks", set(peach.__all__) - {"variable"}),
        ("install", cli._COMMANDS),
        ("examples", flowgraph.examples()),
    ],
)
def test_all_that_is_public_is_named(page, names):
    text = (ROOT / "docs" / f"{page}.md").read_text()
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []
