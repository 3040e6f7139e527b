"""The work of `patchwatch analyze`: one job for each file, on one core or all of them."""

import contextlib
import json
import multiprocessing
import os
import signal
import sys
import tempfile
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, MutableSequence, Sequence
from concurrent.futures import Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from itertools import chain, count
from multiprocessing.connection import Connection
from pathlib import Path

from drivers.errors import ConfigError, InputError
from drivers.files import open_recording
from drivers.files.recording import ForwardReader, Hints
from monitor.analysis.settings import AnalysisSettings
from monitor.cli.analyze_summary import readable_summary
from monitor.live.garbage import collect_garbage_seldom
from monitor.private_file import private_file

# The text for standard output, in pieces, and what went wrong, if anything.
Outcome = tuple[Iterable[str], str | None]

_COMPILING = "patchwatch: compiling for this machine; this happens once"
_POLL_S = 0.2
_shares_done: MutableSequence[float] = []  # in a worker: the progress of each job, shared with its parent


@dataclass(frozen=True, slots=True)
class Job:
    source: str
    hints: Hints
    settings: AnalysisSettings
    as_json: bool
    report: Path | None


def report_paths(sources: Sequence[str], directory: Path | None) -> Sequence[Path | None]:
    """Named after the files, and numbered where two share a name."""
    if directory is None:
        return [None] * len(sources)
    try:
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise ConfigError(f"cannot make {directory} ({error.strerror}): give --report another") from None
    paths: dict[str, Path] = {}
    for source in sources:
        stem = Path(source).stem or "recording"
        names = chain([stem], (f"{stem}-{number}" for number in count(2)))
        name = next(name for name in names if name.lower() not in paths)
        paths[name.lower()] = directory / f"{name}.html"
    return list(paths.values())


def run_jobs(
    jobs: Sequence[Job], workers: int, on_progress: Callable[[float], None]
) -> Generator[Outcome, None, None]:
    """Outcomes in the order of the jobs. `on_progress` is told how many are done, with fractions."""
    if min(workers, len(jobs)) > 1:
        yield from _in_processes(jobs, min(workers, len(jobs)), on_progress)
        return
    for number, job in enumerate(jobs):
        yield _run(job, number, lambda done, share: on_progress(done + share))


def _run(job: Job, number: int, on_progress: Callable[[int, float], None]) -> Outcome:
    try:
        hints = job.hints
        recording = open_recording(
            job.source, rate_hz=hints.rate_hz, unit=hints.unit, channels=hints.channels
        )
        # Only now, so that a wrong path is answered at once.
        if number == 0:
            from monitor.analysis.stream.warm_up import warm_up

            collect_garbage_seldom()  # numba makes millions of objects
            warm_up(job.settings, lambda: print(_COMPILING, file=sys.stderr))
            collect_garbage_seldom()
        from monitor.result.analysis import analyse_recording

        result = analyse_recording(
            recording, job.source, job.settings, lambda share: on_progress(number, share)
        )
    except ConfigError:
        raise
    except Exception as error:
        return _failure(job, _explained(error))
    report, problem = job.report, None
    if report is not None:
        from monitor.web.report import render_report

        try:
            with private_file(report) as file:
                file.write(render_report(result, ForwardReader(recording).read).encode(errors="replace"))
        except Exception as error:
            report, problem = None, f"no report: {_explained(error)}"
    if job.as_json:
        return chain(result.iter_json(), "\n"), problem
    return [("\n" if number else "") + readable_summary(result, report)], problem


def _explained(error: Exception) -> str:
    """Even a fault of our own is no reason to leave the other files undone."""
    return str(error) if isinstance(error, InputError) else f"{error!r}: please report this as a bug"


def _failure(job: Job, error: str) -> Outcome:
    return [json.dumps({"source": job.source, "error": error}) + "\n"] if job.as_json else [], error


def _in_processes(
    jobs: Sequence[Job], workers: int, on_progress: Callable[[float], None]
) -> Iterator[Outcome]:
    context = multiprocessing.get_context("spawn")
    shares = context.RawArray("d", len(jobs))
    lifeline, held_end = context.Pipe(duplex=False)
    with (
        _tidy_exit_on_sigterm(),
        tempfile.TemporaryDirectory(prefix="patchwatch-") as directory,
        ProcessPoolExecutor(workers, context, _start_worker, (shares, lifeline)) as pool,
        lifeline,
        held_end,
    ):
        paths = [Path(directory, str(number)) for number in range(len(jobs))]
        futures = [pool.submit(_run_to_file, job, number, paths[number]) for number, job in enumerate(jobs)]
        for job, future, path in zip(jobs, futures, paths, strict=True):
            while wait([future], _POLL_S).not_done:
                on_progress(sum(shares))
            yield _collect(job, future, path)
        pool.shutdown()


@contextlib.contextmanager
def _tidy_exit_on_sigterm() -> Iterator[None]:
    """So that no waiting result is left behind on the disk."""
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def _collect(job: Job, future: Future[str | None], path: Path) -> Outcome:
    try:
        return _read_once(path), future.result()
    except BrokenProcessPool:
        return _failure(job, "a worker process was killed, perhaps for lack of memory: try --jobs 1")
    except OSError as error:
        return _failure(job, f"cannot keep the result in {path.parent} ({error.strerror}): try --jobs 1")


def _read_once(path: Path) -> Iterator[str]:
    with path.open(encoding="utf-8") as file:
        yield from iter(lambda: file.read(1 << 20), "")
    path.unlink()


def _start_worker(shares: MutableSequence[float], lifeline: Connection) -> None:
    """A worker ends as soon as its parent lets go of the lifeline, however that comes about."""
    global _shares_done
    _shares_done = shares
    collect_garbage_seldom()
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def end_with_parent() -> None:
        lifeline.poll(None)
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()


def _run_to_file(job: Job, number: int, path: Path) -> str | None:
    """A result waits for its turn on disk, since it can be far larger than a pipe should carry."""
    output, error = _run(job, number, _shares_done.__setitem__)
    with path.open("w", encoding="utf-8", errors="backslashreplace") as file:
        file.writelines(output)
    _shares_done[number] = 1.0
    return error
