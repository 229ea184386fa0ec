"""The examples with a window, offscreen: they fit a laptop's screen, and their controls reach the blocks."""

import os
import textwrap
from pathlib import Path

import numpy as np
import pytest

import peach_mimo as pm
from gnuradio.peach.variable import sample
from support import ROOT, gr_peach, python, refused
from support.examples import ENVIRONMENT, grcc, with_files_for_the_radio


def drive(name, folder, steps):
    """Run `steps` on the open `window`, a `support.window.Window`, and return what was printed."""
    if not (folder / f"{name}.py").exists():
        grcc(ROOT / "flowgraphs" / f"{name}.grc", folder)
    body = textwrap.indent(textwrap.dedent(steps) + "\nassert window.fits_the_screen()", "    ")
    script = f"from support.window import Window\nwith Window({name!r}) as window:{body}"
    environment = ENVIRONMENT | {"XDG_CONFIG_HOME": str(folder), "PYTHONPATH": str(ROOT / "tests")}
    result = python("-c", script, cwd=folder, env=environment, timeout=110)
    assert result.returncode == 0, result.stderr
    assert "Traceback" not in result.stderr
    return result.stdout


@pytest.mark.slow
def test_the_live_cell_shows_each_user_and_follows_its_controls(tmp_path):
    steps = """
        import numpy as np
        def sinr_db():
            return np.nanmean(window.after(25).sinr_db[-15:])

        window.wait_for(lambda: window.state().packets.min() > 3 and "packets" in window.texts())
        assert all(f"User {user}: " in window.texts() for user in range(4))
        clean = sinr_db()
        for name, value in ("interferer_db", 20), ("offset_khz", 10), ("speed", 120):
            window.slide(name, value)
        before = window.after(10)
        assert clean - 6 < sinr_db()
        assert (window.state().decoded - before.decoded >= 20).all()

        window.slide("snr_db", -2)
        ours = sinr_db()
        assert ours < clean - 8
        window.click("Least squares")
        assert sinr_db() < ours - 1
    """
    drive("live_cell", tmp_path, steps)


@pytest.mark.slow
def test_the_live_neighbours_follow_their_controls(tmp_path):
    steps = """
        import numpy as np
        top = window.top
        def figures():
            window.after(14)  # The figures are of the last 4 slots.
            probes = top.least_squares_probe, top.wpeach_probe, top.ours_probe
            return np.array(top.sinr.sinr_db()), 10 * np.log10([probe.nmse() for probe in probes])

        _, unknown = figures()
        assert all(f"User {user}: " in window.texts() for user in range(2))
        window.click("Known")
        _, known = figures()
        assert known[2] < unknown[2] - 3
        window.click("Reused")
        sinr, nmse = figures()
        assert max(sinr[:2]) < sinr[2] and nmse[0] > nmse[1] > nmse[2]
        window.slide("angle_deg", 0)
        # W-PEACH tells the cells apart by their angles alone. Its statistics take some slots to follow.
        assert any(figures()[1][1] > nmse[1] + 3 for _ in range(4))
        window.slide("power_db", -20)
        assert figures()[1][0] < nmse[0] - 4
        # However slow the machine, the signal stays only a few slots ahead of the receivers.
        assert top.pace.nitems_written(0) - top.ours.nitems_read(0) <= 3 * top.peach_nr_frame_0.length
    """
    drive("live_neighbours", tmp_path, steps)


@pytest.mark.slow
def test_the_live_downlink_follows_its_controls(tmp_path):
    steps = """
        import numpy as np
        from peach_mimo.beam_map import ANGLES_DEG, radiated_power
        def sinr_db():
            return np.median(window.after(16).sinr_db[-6:])

        clean = sinr_db()
        assert all(f"User {user}: " in window.texts() for user in range(4))
        peaks = ANGLES_DEG[radiated_power(window.state().channels[-1]).argmax(0)]
        assert abs(peaks - [-45, -15, 10, 40]).max() < 30
        window.click("Prediction")
        assert sinr_db() < clean - 10
        window.slide("delay_ms", 0.5)
        window.slide("speed", 0)
        assert sinr_db() > clean - 8
        window.click("Calibration")
        assert sinr_db() < clean - 15
    """
    drive("live_tdd", tmp_path, steps)


def test_a_slider_in_the_live_view_changes_the_error(tmp_path):
    steps = """
        from PyQt5 import Qt
        view = window.top
        window.wait_for(lambda: abs(view.mvu_probe.nmse() - 0.516) < 0.05)
        for widget in view._contamination_win, view._degree_win:
            slider = widget.findChild(Qt.QSlider)
            slider.setValue(slider.maximum())
        window.wait_for(lambda: abs(view.mvu_probe.nmse() - 2.316) < 0.2)
        window.wait_for(lambda: abs(view.wpeach_probe.nmse() - 0.241) < 0.02)
    """
    drive("live_view", tmp_path, steps)


@pytest.mark.slow
def test_the_live_view_keeps_all_its_curves_on_the_plot(tmp_path):
    steps = """
        import math, peach_mimo as pm
        def error_db(name):
            return 10 * math.log10(getattr(window.top, f"{name}_probe").nmse())

        window.slide("contamination", 0)
        window.wait_for(lambda: abs(error_db("mvu") + 5) < 0.4)
        window.slide("snr_db", 30)
        window.wait_for(lambda: max(error_db("mmse"), error_db("chosen")) < -29 < -15 < error_db("wpeach"))
        window.slide("degree", 16)
        predicted = 10 * math.log10(pm.WPEACH(window.top.peach_link_0, 16).nmse())
        window.wait_for(lambda: abs(error_db("wpeach") - predicted) < 0.4 and predicted < -15)
        window.slide("contamination", 1)
        window.wait_for(lambda: abs(error_db("mvu") - 3) < 0.4)

        plots = window.top._errors_win, window.top._spectrum_win, window.top._constellation_win
        errors, *others = (plot.width() * plot.height() for plot in plots)
        assert errors > sum(others)
    """
    drive("live_view", tmp_path, steps)
    assert "set_y_axis(-35, 15)" in (tmp_path / "live_view.py").read_text()


def test_a_recording_plays_in_a_window(tmp_path):
    steps = """
        state = window.after(10)
        assert (state.decoded == state.frames).all() and state.channels
        window.wait_for(lambda: "User 1: " in window.texts() and "decoded" in window.texts())
    """
    drive("live_recording", tmp_path, steps)


@pytest.mark.slow
def test_the_uhd_window_works_with_files_in_the_radios_place(tmp_path):
    frame = pm.OFDMFrame(pm.dft_pilots(2, power=2), symbols=20, silence=20000)
    sent = np.random.default_rng(0).choice(pm.constellation("qpsk"), (6, frame.data_length, 2))
    received = pm.CellChannel(4, 2, 1e6, snr_db=25)(frame.modulate(sent).reshape(-1, 2))
    for antenna, samples in enumerate(received.T):
        samples.tofile(tmp_path / f"source{antenna}")
    with_files_for_the_radio("live_uhd", "source", tmp_path)
    steps = """
        window.wait_for(lambda: window.texts().count("6 of 6 decoded") == 2)
        window.wait_for(lambda: "No frame for" in window.texts())
    """
    drive("live_uhd", tmp_path, steps)


@pytest.mark.slow
def test_the_window_for_recordings_takes_bare_samples_and_refuses_what_does_not_fit(tmp_path):
    (tmp_path / "mine.dat").write_bytes(Path(sample("uplink.sigmf-data")).read_bytes())
    pm.save_frame(tmp_path / "nr.json", pm.NRFrame([{"rnti": 1, "mcs": 5}], prbs=4))
    words = "live_recording", "--recording", "mine.dat", "--dtype", "sc16"
    result = gr_peach("run", "--seconds", 2, *words, "--layout", sample("uplink.json"), cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    refused(gr_peach("run", *words, "--layout", "nr.json", cwd=tmp_path), "OFDMFrame, not NRFrame")
    refused(gr_peach("run", *words, cwd=tmp_path), "no frame file was given")
    refused(gr_peach("run", *words, "--seconds", 2, cwd=tmp_path), "--seconds goes before live_recording")


def test_the_second_tutorial_prints_its_packet(tmp_path):
    steps = """
        window.wait_for(lambda: window.state().packets[0] >= 2 and "packets, 0 lost" in window.texts())
    """
    printed = drive("hello", tmp_path, steps)
    assert b"hello".hex(" ") in printed


def test_one_command_opens_a_window_and_it_stops_in_silence(tmp_path):
    environment = os.environ | {"QT_QPA_PLATFORM": "offscreen", "XDG_CONFIG_HOME": str(tmp_path)}
    result = gr_peach("show", "--seconds", 6, "live_cell", "--n-rx", 16, env=environment)
    assert result.returncode == 0, result.stderr
    assert "warning" not in result.stdout + result.stderr
