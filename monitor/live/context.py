"""What the watches and sessions of one pipeline share."""

import asyncio
import secrets
from collections.abc import Callable, Coroutine
from dataclasses import dataclass, field
from typing import Any

from monitor.clock import Clock
from monitor.live.announcer import Announcer
from monitor.live.catch_up import CatchUp
from monitor.live.counters import Counters
from monitor.live.workers import Workers
from monitor.store.write_queue import WriteQueue


@dataclass(frozen=True, slots=True)
class Policy:
    """Where a pipeline in a fleet differs from one on a single machine, which has the defaults."""

    may_shed: Callable[[], bool] = lambda: True
    spreads_windows: bool = False  # even among few devices
    id_salt: Callable[[], object] = secrets.token_hex  # for the ids of sessions
    misses_nothing: bool = False  # no message is lost at a restart, so a session simply goes on


@dataclass(frozen=True, slots=True)
class Context:
    """The parts of a pipeline."""

    clock: Clock
    policy: Policy
    queue: WriteQueue
    workers: Workers
    catch_up: CatchUp
    announcer: Announcer
    counters: Counters
    count_sessions: Callable[[], int]
    spawn: Callable[[Coroutine[Any, Any, None]], asyncio.Task[None]]
    progress: asyncio.Event = field(default_factory=asyncio.Event)  # of any analysis
