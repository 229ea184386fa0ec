"""Installed copies, outside the checkout and on interpreters that do not have GNU Radio."""

import json
import os
import shutil
import subprocess
import sys
import time

import numpy as np
import pytest

from gnuradio.peach.variable import sample
from gr_peach.running import runtime
from support import ROOT, gr_peach, refused

pytestmark = pytest.mark.timeout(500)
DEMO = ["demo", "--n-rx", 8, "--n-tx", 2, "--frames", 50, "--json"]


class Installed:
    """A virtual environment with a home folder of its own."""

    def __init__(self, folder, *options):
        self.folder = folder
        (folder / "home").mkdir()
        self.environment = {
            k: v for k, v in os.environ.items() if not k.startswith(("GRC_", "XDG_", "PYTHON"))
        }
        self.system = runtime.gnuradio_python()
        self.must(self.system, "-m", "venv", *options, folder / "venv")
        self.python, self.command = folder / "venv/bin/python", folder / "venv/bin/gr-peach"

    def run(self, *words, **changes):
        environment = self.environment | {"HOME": str(self.folder / "home")} | changes
        return subprocess.run(
            list(map(str, words)),
            cwd=self.folder,
            env=environment,
            capture_output=True,
            text=True,
            timeout=400,
        )

    def must(self, *words, **changes):
        result = self.run(*words, **changes)
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout

    def pip(self, *words):
        self.must(self.python, "-m", "pip", "--quiet", *words, HOME=os.environ.get("HOME", ""))

    def copy_of_the_source(self):
        """A repository of the tree as it stands, uncommitted changes included."""
        source = self.folder / "source"
        shutil.copytree(
            ROOT, source, ignore=shutil.ignore_patterns(".git", ".venv", ".*_cache", "__pycache__")
        )
        author = ["-c", "user.name=test", "-c", "user.email=test@localhost"]
        for words in (["init"], ["add", "."], [*author, "commit", "--message", "snapshot"]):
            self.must("git", "-C", source, *words)
        return source


def run_the_demos(site):
    """All but `paper` get no other interpreter to turn to. NumPy's twins spare them Numba's first compile."""
    assert "wpeach" in json.loads(site.must(site.command, *DEMO, "--plot", "paper.png"))["estimators"]
    alone = {"GR_PYTHON": "/no/such/python", "GR_PEACH_KERNELS": "numpy"}
    small = ["--n-rx", 8, "--n-tx", 2, "--json"]
    cell = site.must(site.command, "demo", "cell", *small, "--frames", 100, "--plot", "cell.png", **alone)
    assert "learned" in json.loads(cell)["estimators"]
    nr = site.must(
        site.command, "demo", "nr", *small, "--frames", 2, "--snr-db", 10, "--plot", "nr.png", **alone
    )
    assert json.loads(nr)["estimators"]["grid"]["blocks_delivered"] == 4
    for name in "neighbours", "downlink":
        site.must(site.command, "demo", name, *small, "--frames", 4, "--plot", f"{name}.png", **alone)
    site.must(site.command, "sweep", "degree", **alone)
    for name in ("paper", "cell", "nr", "neighbours", "downlink", "degree"):
        assert (site.folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_git_install_in_a_plain_environment(tmp_path):
    site = Installed(tmp_path)
    site.pip("install", "--no-compile", f"git+file://{site.copy_of_the_source()}")
    shutil.rmtree(tmp_path / "source")
    run_the_demos(site)


@pytest.mark.slow
def test_git_install_beside_gnuradio(tmp_path):
    site = Installed(tmp_path, "--system-site-packages")
    site.pip("install", "--no-compile", f"git+file://{site.copy_of_the_source()}")
    shutil.rmtree(tmp_path / "source")
    where = "import numpy; from gnuradio import gr; print(numpy.__file__)"
    assert site.must(site.python, "-c", where + "; from gnuradio import peach") == site.must(
        site.system, "-c", where
    )
    assert "wpeach" in json.loads(site.must(site.command, *DEMO))["estimators"]
    assert "problem" not in site.must(site.command, "doctor")


def wheel_on_numpy_2(folder, *more):
    site = Installed(folder)
    site.pip("wheel", "--no-deps", "--wheel-dir", folder, site.copy_of_the_source())
    shutil.rmtree(folder / "source")
    site.pip("install", "--no-compile", *folder.glob("*.whl"), "numpy>=2", *more)
    return site


@pytest.mark.slow
def test_wheel_in_a_plain_environment_with_numpy_2(tmp_path):
    site = wheel_on_numpy_2(tmp_path)

    # Commands that need GNU Radio find its interpreter, and bring what it lacks.
    run_the_demos(site)
    assert "frames: 4" in site.must(site.command, "run", "recording_receiver")
    assert "commands that need it run there" in site.must(site.command, "doctor")
    assert site.must(site.command, "grc", "--list").split() == sorted(
        p.stem for p in ROOT.glob("flowgraphs/*.grc")
    )

    # The blocks come into a plain GNU Radio, and go again.
    compile_example = [shutil.which("grcc"), ROOT / "flowgraphs" / "recording_receiver.grc"]
    site.must(site.command, "grc", "--install")
    site.must(*compile_example)
    assert "frames: 4" in site.must(site.system, "recording_receiver.py")
    assert "finds the blocks" in site.must(site.command, "doctor")

    # The command keeps to its own code and blocks, also when the links lead to another version.
    (links,) = (tmp_path / "home").rglob("gr-peach-links")
    (tmp_path / "other").mkdir()
    (tmp_path / "other" / "__init__.py").write_text("raise ImportError('another version')")
    (links / "peach_mimo").unlink()
    (links / "peach_mimo").symlink_to(tmp_path / "other")
    demo = site.run(site.command, *DEMO)
    assert (demo.returncode, demo.stderr) == (0, "")
    site.must(site.command, "grc", "--uninstall")
    assert site.run(site.system, "recording_receiver.py").returncode == 1
    assert not list((tmp_path / "home").rglob("*peach*"))

    # GNU Radio with the NumPy of Ubuntu 22.04 is told at once what works there.
    (tmp_path / "old").mkdir()
    (tmp_path / "old" / "sitecustomize.py").write_text("import numpy; numpy.__version__ = '1.21.5'")
    old = tmp_path / "old" / "python"
    old.write_text(f'#!/bin/sh\nPYTHONPATH={old.parent} exec {site.system} "$@"')
    old.chmod(0o755)
    refused(site.run(site.command, "demo", GR_PYTHON=str(old)), "1.21.5", "plain venv", "conda")
    advice = site.run(site.command, "doctor", GR_PYTHON=str(old)).stdout
    assert ("conda" in advice, "apt install python3-numpy" in advice) == (True, False)
    bootstrap = site.run(ROOT / "scripts" / "bootstrap.sh", GR_PYTHON=str(old))
    assert (bootstrap.returncode, "What works there" in bootstrap.stderr) == (1, True)

    # With no GNU Radio at all, the rest works, on NumPy 2.
    without = {"GR_PYTHON": str(site.python)}
    np.save(tmp_path / "y.npy", np.ones((20, 4, 2)))
    site.must(site.command, "estimate", "y.npy", "--pilots", "dft", "--out", "h.npy", **without)
    site.must(
        site.command, "receive", sample("uplink.sigmf-meta"), "--frame", sample("uplink.json"), **without
    )
    site.must(site.command, "reproduce", "--n-rx", 8, **without)
    for words in (
        ["demo"],
        ["grc"],
        ["run", "live_view"],
        ["bench"],
    ):
        refused(site.run(site.command, *words, **without), "apt install gnuradio")
    doctor = site.run(site.command, "doctor", **without)
    assert (doctor.returncode, "fix: install GNU Radio" in doctor.stdout) == (1, True)


@pytest.mark.slow
def test_the_librarys_own_tests_pass_on_numpy_2(tmp_path):
    site = wheel_on_numpy_2(tmp_path, "pytest", "hypothesis", "pytest-timeout")
    library = [
        ROOT / "tests" / "peach_mimo" / f"test_{name}.py"
        for name in ("estimators", "model", "files", "theory")
    ]
    site.must(site.python, "-m", "pytest", "-p", "no:cacheprovider", *library, "-k", "not memory_cap")


@pytest.mark.slow
def test_the_companion_opens_a_writable_copy_of_an_example(tmp_path):
    with subprocess.Popen(["Xvfb", "-displayfd", "1"], stdout=subprocess.PIPE, text=True) as display:
        try:
            environment = os.environ | {
                "DISPLAY": f":{display.stdout.readline().strip()}",
                "HOME": str(tmp_path),
            }
            assert gr_peach("grc", "--install", env=environment).returncode == 0
            log = tmp_path / "log"
            with log.open("w") as output:
                words = [sys.executable, "-m", "gr_peach", "grc", "live_view"]
                companion = subprocess.Popen(
                    words,
                    cwd=tmp_path,
                    env=environment | {"PYTHONUNBUFFERED": "1"},
                    stdout=output,
                    stderr=output,
                )
            try:
                deadline = time.monotonic() + 90
                while (
                    ">>> Done" not in log.read_text()
                    and time.monotonic() < deadline
                    and companion.poll() is None
                ):
                    time.sleep(0.2)
            finally:
                companion.kill()
                companion.wait()
        finally:
            display.terminate()
    assert f'Loading: "{tmp_path / "live_view.grc"}"\n>>> Done' in log.read_text()
    assert str(ROOT / "grc") in log.read_text()
    assert "overwritten" not in log.read_text()
    assert (tmp_path / "live_view.grc").stat().st_mode & 0o200
