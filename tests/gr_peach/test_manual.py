"""The manual's code and commands run, its links lead somewhere, and it names all that is public."""

import inspect
import json
import re
import shlex
import subprocess

import pytest

import peach_mimo as pm
from gnuradio import peach
from gr_peach import cli
from gr_peach.running import flowgraph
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
