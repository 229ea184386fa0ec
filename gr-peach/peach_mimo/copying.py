"""What `pickle` and `copy` do with the library's objects.

All of them can be pickled, so that they reach another process and carry on there. For that, an object keeps
no closure, lock or thread: a function that it stores is a `functools.partial` or a bound method.
"""

import copy
from typing import Any, TypeVar

import numpy as np

Own = TypeVar("Own")


class Stateful:
    """Changes as it is called. `copy.copy` is deep too, or the copy and the original would share buffers."""

    def __copy__(self: Own) -> Own:
        return copy.deepcopy(self)


class ReadOnlyArrays:
    """Keeps its read-only arrays so in a copy. NumPy by itself would make them writable."""

    def __getstate__(self) -> dict[str, Any]:
        state = vars(self).copy()  # Another thread may fill a cached property meanwhile.
        arrays = {name: value for name, value in state.items() if isinstance(value, np.ndarray)}
        return state | {"_read_only": [name for name, array in arrays.items() if not array.flags.writeable]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        for name in vars(self).pop("_read_only", ()):
            state[name].flags.writeable = False
