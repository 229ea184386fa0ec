"""Python runs this at start-up when `running.runtime.bridged` has put this folder on PYTHONPATH.

It adds gr-peach's own environment at the *end* of the path, so GNU Radio's interpreter keeps its NumPy.
"""

import os
import sys

sys.path.extend(filter(None, os.environ.get("GR_PEACH_PATH", "").split(os.pathsep)))
