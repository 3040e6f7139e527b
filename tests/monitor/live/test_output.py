"""The queue before standard output and error, on real pipes."""

import os
import subprocess
import sys

import pytest

from monitor.live.output import QueuedOutput
from tests.support.system import wait_for


@pytest.mark.parametrize("is_blocking", [True, False])
def test_a_full_pipe_costs_the_oldest_lines_and_each_is_counted_and_owned_up_to(is_blocking):
    reading_end, writing_end = os.pipe()
    os.set_blocking(writing_end, is_blocking)
    with os.fdopen(reading_end, "rb") as pipe, os.fdopen(writing_end, "wb", 0) as destination:
        output = QueuedOutput(destination, largest_bytes=1000)
        for number in range(5000):
            output.write(b"%99d\n" % number)
        numbers, said_missing = [], 0
        while numbers[-1:] != [4999]:
            if (line := pipe.readline()).startswith(b"["):
                said_missing += int(line[1:].split()[0])
            else:
                numbers.append(int(line))
    assert numbers == sorted(numbers) and numbers[-10:] == list(range(4990, 5000))
    assert said_missing == output.dropped_lines == 5000 - len(numbers) > 4000


def test_what_a_reader_that_has_gone_misses_is_counted():
    reading_end, writing_end = os.pipe()
    os.close(reading_end)
    with os.fdopen(writing_end, "wb", 0) as destination:
        output = QueuedOutput(destination)
        output.write(b"one\ntwo\n")
        output.write(b"three\n")
        wait_for(lambda: not output.is_behind)
    assert output.dropped_lines == 3


def python(program, *arguments):
    prelude = "from monitor.live import output; output.stop_blocking()\n"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-c", prelude + program, *arguments], **pipes)


def test_neither_a_process_nor_its_child_nor_its_end_waits_for_an_unread_pipe():
    program = """
import logging, subprocess, sys
for _ in range(3000):
    logging.error("x" * 1000)
    print("x" * 1000, flush=True)
before = output.dropped_lines()
subprocess.run([sys.executable, "-c", sys.argv[1]], check=True)
sys.exit(7 if output.dropped_lines() > before > 0 else 1)
"""
    with python(program, "import os; [os.write(2, b'x' * 1000 + b'\\n') for _ in range(3000)]") as process:
        assert process.wait(90) == 7


def test_the_last_words_of_a_process_are_written():
    with python("print('Zoë'); raise RuntimeError('the cause')") as process:
        said, errors = process.communicate(timeout=90)
    assert said.decode() == "Zoë\n" and errors.endswith(b"RuntimeError: the cause\n")
