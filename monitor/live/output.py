"""Standard output and error that never make a writer wait, so that no log line can hold up an alarm.

A terminal stops taking text at Ctrl-S or a click in Windows' console, a pipe when nobody reads it, and a file
when its disk hangs. So text goes into a bounded queue, and only a thread of its own waits for the reader.
When the queue is full, the oldest lines are dropped and counted.
"""

import atexit
import faulthandler
import io
import os
import sys
import threading
import time
from collections import deque
from typing import Any, TextIO

_LARGEST_QUEUE_BYTES = 1 << 20
_LONGEST_LINE_BYTES = 1 << 16  # of another process; a longer one is passed on in parts
_LAST_WORDS_S = 2.0
_RETRY_S = 0.05


class QueuedOutput(io.RawIOBase):
    """A file whose `write` returns at once."""

    def __init__(self, destination: io.RawIOBase, largest_bytes: int = _LARGEST_QUEUE_BYTES) -> None:
        self.dropped_lines = 0
        self._destination = destination
        self._largest_bytes = largest_bytes
        self._waiting: deque[bytes] = deque()
        self._waiting_bytes = 0
        self._is_writing = False
        self._changed = threading.Condition()
        threading.Thread(target=self._pass_on, name="output", daemon=True).start()

    @property
    def is_behind(self) -> bool:
        return bool(self._waiting) or self._is_writing

    def writable(self) -> bool:
        return True

    def isatty(self) -> bool:
        return self._destination.isatty()

    def fileno(self) -> int:
        return self._destination.fileno()

    def write(self, data: Any) -> int:
        if text := bytes(data):
            with self._changed:
                while self._waiting and self._waiting_bytes + len(text) > self._largest_bytes:
                    self._count_as_dropped(self._take_oldest())
                self._waiting.append(text)
                self._waiting_bytes += len(text)
                self._changed.notify_all()
        return len(text)

    def wait_until_written(self, longest_s: float) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self.is_behind, longest_s)

    def _take_oldest(self) -> bytes:
        text = self._waiting.popleft()
        self._waiting_bytes -= len(text)
        return text

    def _count_as_dropped(self, text: bytes) -> None:
        with self._changed:
            self.dropped_lines += max(text.count(b"\n"), 1)

    def _pass_on(self) -> None:
        reported_lines = 0
        while True:
            with self._changed:
                self._is_writing = False
                self._changed.notify_all()
                self._changed.wait_for(lambda: self._waiting)
                text, missing_lines = self._take_oldest(), self.dropped_lines - reported_lines
                self._is_writing = True
            try:
                if missing_lines:
                    self._write_all(b"[%d lines are missing here: the output took none]\n" % missing_lines)
                    reported_lines += missing_lines
                self._write_all(text)
            except OSError:  # a full disk, or a reader that has gone
                self._count_as_dropped(text)

    def _write_all(self, text: bytes) -> None:
        while text:
            # Another program may have made a shared terminal non-blocking, which then takes nothing.
            if (written := self._destination.write(text)) is None:
                time.sleep(_RETRY_S)
            text = text[written or 0 :]


_queues: dict[str, QueuedOutput] = {}  # by the stream's name in `sys`


def stop_blocking() -> None:
    """Put a queue before standard output and error, for the rest of this process's life."""
    for name in ("stdout", "stderr"):
        stream: TextIO | None = getattr(sys, name)
        # One that is absent, or that a caller has replaced, is not a terminal, pipe or file of ours.
        if stream is None or stream is not getattr(sys, f"__{name}__"):
            continue
        stream.flush()
        queue = _queues[name] = QueuedOutput(os.fdopen(os.dup(stream.fileno()), "wb", buffering=0))
        setattr(sys, name, io.TextIOWrapper(queue, stream.encoding, stream.errors, write_through=True))
        if name == "stderr" and os.name == "posix":
            _divert(stream.fileno(), queue)
    atexit.register(finish)


def finish() -> None:
    """Give the last lines a moment to be written, before the process ends."""
    end_s = time.monotonic() + _LAST_WORDS_S
    for queue in _queues.values():
        queue.wait_until_written(end_s - time.monotonic())


def dropped_lines() -> int:
    return sum(queue.dropped_lines for queue in _queues.values())


def is_screen_behind() -> bool:
    """Whether standard output has yet to take what it was given."""
    return "stdout" in _queues and _queues["stdout"].is_behind


def _divert(descriptor: int, queue: QueuedOutput) -> None:
    """Analysis workers and compiled libraries write their warnings to the descriptor itself."""
    reading_end, writing_end = os.pipe()
    os.dup2(writing_end, descriptor)
    os.close(writing_end)
    if faulthandler.is_enabled():  # no thread is left to pass on the report of a crash
        faulthandler.enable(queue.fileno())

    def relay() -> None:
        with os.fdopen(reading_end, "rb") as pipe:
            while line := pipe.readline(_LONGEST_LINE_BYTES):
                queue.write(line)

    threading.Thread(target=relay, name="output-relay", daemon=True).start()
