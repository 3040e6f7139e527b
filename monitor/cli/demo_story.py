"""Runs the demo. Its patches, officer and terminal reach the monitor as anyone's would: by MQTT and HTTP."""

import asyncio
import contextlib
import logging
import signal
import threading
import time

import aiohttp
import click

from drivers.errors import InputError
from firmware_sim.mqtt import Broker, BrokerError, Publisher
from firmware_sim.scenarios import CALL_SIGNS, OFFICER, STORY, STORY_S, rescue_team
from monitor.cli.demo_screen import Screen
from monitor.config import Config
from monitor.live import output
from monitor.live.service import run_monitor

_REFRESH_S = 0.5


async def tell_story(config: Config, mqtt_port: int, seconds: int | None) -> None:
    output.stop_blocking()
    # The screen shows the alarms, so of the log only faults are needed.
    logging.basicConfig(format="%(levelname)s %(message)s", level=logging.ERROR)
    loop, interrupted, stop = asyncio.get_running_loop(), threading.Event(), asyncio.Event()

    def interrupt(*_: object) -> None:
        interrupted.set()
        # A later Ctrl-C waits for nothing, not even for a first start that is still compiling.
        loop.call_soon_threadsafe(loop.call_later, 1, signal.signal, signal.SIGINT, signal.SIG_DFL)

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, interrupt)
    monitor = loop.create_task(run_monitor(config, stop))
    monitor.add_done_callback(lambda _: interrupted.set())
    try:
        async with aiohttp.ClientSession(config.http.url) as http:
            if await _became_ready(http, interrupted):
                for device, (name, team) in CALL_SIGNS.items():
                    await _ask(http, "PATCH", f"{device}/wearer", {"name": name, "team": team})
                click.echo(f"Dashboard: {config.http.url}")
                click.echo(f"Add a patch of your own: patchwatch simulate --url mqtt://127.0.0.1:{mqtt_port}")
                playing = loop.create_task(asyncio.to_thread(_play, mqtt_port, seconds, interrupted))
                await _show(http, playing, config.http.url)
                await playing
    finally:
        interrupted.set()
        stop.set()
        await monitor


async def _became_ready(http: aiohttp.ClientSession, interrupted: threading.Event) -> bool:
    began_s, has_explained = time.monotonic(), False
    while not interrupted.is_set():
        with contextlib.suppress(aiohttp.ClientError, TimeoutError):
            async with http.get("/readyz", timeout=aiohttp.ClientTimeout(2)) as reply:
                if reply.ok:
                    return not interrupted.is_set()
        if not has_explained and time.monotonic() - began_s > 3:
            has_explained = True
            click.echo("Getting ready. The first start compiles the analysis, and takes longer.", err=True)
        await asyncio.sleep(0.1)
    return False


async def _ask(http: aiohttp.ClientSession, method: str, route: str, body: object) -> None:
    """The story goes on if it is refused: the audience may have ended the session."""
    with contextlib.suppress(aiohttp.ClientError):
        async with http.request(method, f"/api/v1/devices/{route}", json=body):
            pass


def _play(mqtt_port: int, seconds: int | None, interrupted: threading.Event) -> None:
    publisher = Publisher(Broker("127.0.0.1", mqtt_port))
    try:
        publisher.connect()
        publisher.play(rescue_team(seconds), interrupted)
        publisher.close()
    except BrokerError as error:
        raise InputError(f"the demo's patches lost their broker: {error}") from None


async def _show(http: aiohttp.ClientSession, playing: asyncio.Task[None], url: str) -> None:
    began_s, elapsed_s = time.monotonic(), 0.0
    with Screen(url) as screen:
        while not playing.done():
            before_s, elapsed_s = elapsed_s, time.monotonic() - began_s
            for time_s, device, route, body in OFFICER:
                if (elapsed_s - time_s) // STORY_S > (before_s - time_s) // STORY_S:
                    await _ask(http, "POST", f"{device}/{route}", body)
            told = [text for start_s, text in STORY if start_s <= elapsed_s % STORY_S]
            try:
                async with http.get("/api/v1/devices", raise_for_status=True) as reply:
                    devices = (await reply.json())["devices"]
            except aiohttp.ClientError:
                devices = []
            screen.show(elapsed_s, told[-1], devices)
            await asyncio.wait([playing], timeout=_REFRESH_S)
