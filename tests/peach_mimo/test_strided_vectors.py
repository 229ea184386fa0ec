"""Products of strided complex vectors must not read past their array, as Debian 12's OpenBLAS does."""

import subprocess
import sys

import pytest

# A process of its own, since a failure is a segmentation fault.
PROGRAM = """
import ctypes, mmap, sys
import numpy as np
from peach_mimo.frames import matmul, vdot

page = mmap.PAGESIZE
memory = np.frombuffer(mmap.mmap(-1, 2 * page), np.uint8)
assert ctypes.CDLL(None).mprotect(ctypes.c_void_p(memory.ctypes.data + page), page, 0) == 0

matrix = memory[:page].view(sys.argv[1]).reshape(-1, 16)  # It ends where the unreadable page begins.
matrix[:] = np.arange(matrix.size).reshape(matrix.shape) % 7 + 1j
column = matrix[:, -1]
dense = column.copy()
wide = matrix[:, :6].copy()  # The faulty loop of gemv takes the last 2 of 4n + 2 columns.

assert vdot(column, column) == np.sum(dense.conj() * dense)
assert matmul(dense, column) == matmul(dense[None], column[:, None]) == np.sum(dense * dense)
for row in column, column[None], column[None, None]:
    assert (matmul(row, wide) == np.sum(dense[:, None] * wide, 0)).all()
assert (matmul(wide.T, column[:, None])[:, 0] == np.sum(dense[:, None] * wide, 0)).all()
"""


@pytest.mark.parametrize("dtype", ["complex64", "complex128"])
def test_a_column_that_ends_at_an_unreadable_page_can_be_multiplied(dtype):
    command = [sys.executable, "-X", "faulthandler", "-c", PROGRAM, dtype]
    result = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert result.returncode == 0, result.stderr
