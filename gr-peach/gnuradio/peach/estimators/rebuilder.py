"""Building a new estimator while the old one keeps working."""

import threading
from collections import deque
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from peach_mimo import Estimator

from ..base.block import same_size
from ..base.messages import link_from_pmt

_MOST_MESSAGES = 8  # Only the newest valid link counts; a few older ones stand by in case it is malformed.


class Rebuilder:
    """Holds an estimator and its arguments. `current` changes in one step, and only to a finished estimator.

    build     makes an estimator from the `arguments`, given as keywords
    refusing  the block's `_refusing`, which logs a change that cannot be made

    Changes that pile up during a build are merged into the next one, so a slider never queues work.
    """

    def __init__(
        self,
        build: Callable[..., Estimator],
        arguments: dict[str, Any],
        refusing: Callable[[str], AbstractContextManager[None]],
    ) -> None:
        self.current = build(**arguments)
        self._build, self._arguments, self._refusing = build, arguments, refusing
        self._changes: dict[str, Any] = {}
        self._messages: deque[Any] = deque(maxlen=_MOST_MESSAGES)
        self._scheduled = False  # whether a thread has been started that will take up the above
        self._queue_lock = threading.Lock()  # for those three, and never held for long
        self._build_lock = threading.Lock()  # held for a whole build

    def change(self, wait: bool, message: Any = None, **changes: Any) -> None:
        """Rebuild with changed arguments or the link in a `message`: here if `wait`, else in a thread."""
        with self._queue_lock:
            self._changes |= changes
            if "link" in changes:
                self._messages.clear()
            if message is not None:
                self._messages.append(message)
            spawn = not wait and not self._scheduled
            self._scheduled |= spawn
        if wait:
            self.finish()
        elif spawn:
            threading.Thread(target=self.finish, name="gr-peach rebuild").start()

    def finish(self) -> None:
        """Return once all changes so far are in effect, or refused."""
        with self._build_lock:
            with self._queue_lock:
                changes, messages = self._changes, list(self._messages)
                self._changes, self._scheduled = {}, False
                self._messages.clear()
            for message in reversed(messages):  # The newest that is not refused wins.
                with self._refusing("a link message"):
                    changes["link"] = same_size(self.current.link, link_from_pmt(message))
                    break
            # One bad change must not take the good ones with it.
            if changes and not self._apply(changes) and len(changes) > 1:
                for name, value in changes.items():
                    self._apply({name: value})

    def _apply(self, changes: dict[str, Any]) -> bool:
        """Build with these changes, and say whether that worked."""
        with self._refusing(f"a new {' and '.join(changes)}"):
            arguments = self._arguments | changes
            self.current, self._arguments = self._build(**arguments), arguments
            return True
        return False
