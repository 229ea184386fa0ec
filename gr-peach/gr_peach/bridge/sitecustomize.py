"""Python runs this at start-up when `running.runtime.bridged` has put this folder on PYTHONPATH.

It adds gr-peach's own environment at the *end* of the path, so GNU Radio's interpreter keeps its NumPy.
The links of `grc --install` would come before it, and may lead to another version, so they are taken out.
"""

import os
import sys

sys.path[:] = [entry for entry in sys.path if not entry.endswith("gr-peach-links")]
sys.path.extend(filter(None, os.environ.get("GR_PEACH_PATH", "").split(os.pathsep)))
