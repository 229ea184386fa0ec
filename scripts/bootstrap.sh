#!/usr/bin/env bash
# Makes .venv on GNU Radio's own interpreter, and installs what is missing.
# usage: bootstrap.sh [--test]     GR_PYTHON=/path/to/python picks the interpreter.
set -euo pipefail
cd "$(dirname "$0")/.."

say() { echo "bootstrap: $*" >&2; }
has() { "$1" -c "$2" >/dev/null 2>&1; }

find_python() {
    local grcc candidate launcher=""
    if grcc=$(command -v grcc); then
        launcher=$(sed -n '1s/^#! *\(.*env  *\)\{0,1\}\([^ ]*\).*/\2/p' "$grcc")
    fi
    for candidate in "${GR_PYTHON:-}" "${CONDA_PREFIX:+$CONDA_PREFIX/bin/python}" "$launcher" \
        /usr/bin/python3 python3 /opt/homebrew/bin/python3 /usr/local/bin/python3; do
        # A bare `import gnuradio` would also succeed on gr-peach's own folder.
        if [ -n "$candidate" ] && has "$candidate" "import gnuradio.gr"; then
            command -v "$candidate"
            return
        fi
    done
}

too_old() {
    say "$1 a NumPy older than 1.24, as on Ubuntu 22.04. What works there:"
    say "  the library, estimate, receive and reproduce:   python3 -m venv peach && peach/bin/pip install ."
    say "  the blocks too:   conda install -c conda-forge gnuradio, and then this script in that environment"
    exit 1
}

apt_install() {
    local root=()
    say "installing with apt: $*"
    if [ "$(id -u)" != 0 ]; then
        command -v sudo >/dev/null || { say "no sudo here; as root, run: apt-get install $*"; exit 1; }
        root=(sudo)
    fi
    "${root[@]}" apt-get update -qq >&2
    "${root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@" >&2
}

python=$(find_python)
if command -v apt-get >/dev/null; then
    packages=()
    # Without OpenBLAS, NumPy gets the reference BLAS, which is many times slower. The Companion needs GTK.
    if [ -z "$python" ] && has /usr/bin/python3 "import sys; assert sys.version_info < (3, 11)"; then
        too_old "apt's GNU Radio would come with" # Say so before minutes of installing it.
    fi
    [ -n "$python" ] || packages+=(gnuradio libopenblas0-pthread gir1.2-gtk-3.0)
    if [ "${python:-/usr/bin/python3}" -ef /usr/bin/python3 ] || [ -z "$python" ]; then
        has /usr/bin/python3 "import ensurepip" || packages+=(python3-venv)
        has /usr/bin/python3 "import scipy" || packages+=(python3-scipy)
    fi
    if [ "${1:-}" = --test ]; then # The tests open the Companion, and install from a repository.
        command -v Xvfb >/dev/null || packages+=(xvfb)
        command -v git >/dev/null || packages+=(git)
        dpkg -s gir1.2-gtk-3.0 >/dev/null 2>&1 || packages+=(gir1.2-gtk-3.0)
    fi
    if [ ${#packages[@]} -gt 0 ]; then
        apt_install "${packages[@]}"
        python=$(find_python)
    fi
fi
if [ -z "$python" ]; then
    say "found no Python that imports GNU Radio. Install GNU Radio 3.10 and run this again:"
    say "  conda install -c conda-forge gnuradio   or   brew install gnuradio   or   dnf install gnuradio"
    say "If it is installed, name its interpreter: GR_PYTHON=/path/to/python $0"
    exit 1
fi

if ! has "$python" "import numpy; assert numpy.lib.NumpyVersion(numpy.__version__) >= '1.24.0'"; then
    too_old "GNU Radio's Python, $python, has"
fi

extras=""
[ "${1:-}" != --test ] || extras="[test]"
stamp=".venv/installed${extras:+-test}"
state="$PWD $(cksum <pyproject.toml)"
if ! has .venv/bin/python "import gnuradio.gr, pip"; then
    say "making .venv on $python"
    "$python" -m venv --clear --system-site-packages .venv
fi
if [ "$(cat "$stamp" 2>/dev/null)" != "$state" ]; then
    say "installing gr-peach$extras and its Python dependencies into .venv"
    # GNU Radio's bindings work only with the NumPy that they were built for.
    numpy=$("$python" -c "import numpy; print(numpy.__version__)")
    .venv/bin/python -m pip install --quiet ${extras:+--no-compile} --editable ".$extras" "numpy==$numpy" >&2
    echo "$state" | tee .venv/installed >"$stamp"
fi
