"""Check the installation, and print the fix for each problem. The status is 1 if there is any.

example: gr-peach doctor
"""

import argparse
import platform
import sys
from collections.abc import Iterator
from typing import NamedTuple

from ..reporting.output import add_json_flag, print_json
from ..running import runtime
from ..running.registration import Registration
from .grc import GTK_ADVICE, GTK_CHECK

# Each of these runs in GNU Radio's interpreter. Its last line of output is the finding, or the error.
_NUMPY = """
import numpy, scipy.linalg
assert numpy.lib.NumpyVersion(scipy.__version__) >= '1.10.0', 'SciPy ' + scipy.__version__ + ' is too old'
print(f'NumPy {numpy.__version__}, SciPy {scipy.__version__}')
"""
_BLAS = """
import sys, numpy, threadpoolctl
pools = threadpoolctl.threadpool_info()
found = [f"{pool['internal_api']} {pool['version']}" for pool in pools if pool['user_api'] == 'blas']
assert found or sys.platform == 'darwin', 'no optimized BLAS, so everything is many times slower'
print(found[0] if found else 'Accelerate')
"""
_KERNELS = """
from peach_mimo import kernels
numba = kernels.compiler.numba()
assert numba, 'NumPy twins, which are several times slower; Numba is missing or switched off'
kernels.load()
print(f'compiled by Numba {numba.__version__}, on {kernels.parallel.thread_count()} threads')
"""
_FFT = """
from peach_mimo.kernels.fourier import fftw
assert fftw(), "SciPy's, which is up to three times slower; pyFFTW is missing or older than 0.14"
print('pyFFTW', fftw().__version__)
"""
_GNURADIO = """
from gnuradio import gr
assert (int(gr.major_version()), int(gr.api_version())) == (3, 10), gr.version() + ' is not 3.10'
print(gr.version())
"""
_BLOCKS = """
from gnuradio import peach
from gr_peach.running import flowgraph, runtime
shipped = {path.name.split('.')[0] for path in runtime.shared('grc').glob('*.yml')}
assert shipped and shipped <= set(flowgraph.platform().blocks), 'GRC does not load the block descriptions'
print(len(shipped), 'blocks in', runtime.shared('grc'))
"""


class Check(NamedTuple):
    name: str
    status: str  # "ok", "note" or "problem"
    found: str
    fix: str = ""


def configure(parser: argparse.ArgumentParser) -> None:
    add_json_flag(parser)


def run(arguments: argparse.Namespace) -> int:
    checks = list(_checks())
    if arguments.json:
        print_json({"checks": [check._asdict() for check in checks]})
    else:
        for name, status, found, fix in checks:
            print(f"{status:8} {name}: {found}")
            if fix:
                print(f"{'':8} fix: {fix}")
    return int(any(check.status == "problem" for check in checks))


def _checks() -> Iterator[Check]:
    yield Check("interpreter", "ok", f"Python {platform.python_version()}, {sys.executable}")
    direct = runtime.ask(sys.executable, "import gnuradio.gr")[0]
    python = sys.executable if direct else runtime.gnuradio_python()
    environment = runtime.bridged() if python and not direct else None

    def check(name: str, code: str, fix: str) -> Check:
        worked, answer = runtime.ask(python or sys.executable, code, environment)
        return Check(name, "ok", answer or "present") if worked else Check(name, "problem", answer, fix)

    if python is None:
        yield Check(
            "GNU Radio",
            "problem",
            "not found; the library, estimate, receive, sweep, reproduce, and all demos but the paper's work",
            runtime.INSTALL_ADVICE,
        )
    else:
        yield check("GNU Radio", _GNURADIO, runtime.INSTALL_ADVICE)
        if not direct:
            yield Check("GNU Radio's interpreter", "ok", f"{python}; commands that need it run there")
    numpy_version = check("NumPy", runtime.NUMPY_CHECK, runtime.OLD_NUMPY_ADVICE)
    if "older than" in numpy_version.found:
        yield numpy_version  # All that follows would fail for this one reason.
        return
    yield check("NumPy", _NUMPY, "`sudo apt install python3-numpy python3-scipy`, or the same with conda")
    yield check("BLAS", _BLAS, "`sudo apt install libopenblas0-pthread`")
    for name, code, package in ("kernels", _KERNELS, "numba"), ("FFT", _FFT, "pyfftw"):
        found = check(
            name,
            code,
            f"`{python or sys.executable} -m pip install --upgrade {package}`, or with apt or conda",
        )
        yield found if found.status == "ok" else found._replace(status="note")
    yield check(
        "file formats",
        "import h5py, sigmf, matplotlib.figure",
        "`sudo apt install python3-h5py python3-matplotlib`",
    )
    if python is not None:
        yield check("block path", _BLOCKS, "fix the problems above, or install gr-peach again")
        yield check("Companion", GTK_CHECK, GTK_ADVICE)
        yield check("windows", "import PyQt5.QtWidgets, pyqtgraph", "`sudo apt install python3-pyqtgraph`")
        yield _plain_companion()


def _plain_companion() -> Check:
    name = "plain gnuradio-companion"
    try:
        registration = Registration.find()
    except ValueError as error:
        return Check(name, "note", str(error))
    if registration.is_current():
        return Check(name, "ok", f"finds the blocks in {registration.blocks}")
    fix = "`gr-peach grc --install`"
    if registration.blocks.exists():
        return Check(name, "problem", "has the blocks of another installation", fix)
    return Check(name, "note", "does not have the blocks; `gr-peach grc` does", fix)
