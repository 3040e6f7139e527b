"""The users of the monitor under load. They see it only from outside, and time it by their own clock."""

import asyncio
import contextlib
import json
import math
import random
import time
from collections.abc import Iterator
from typing import Any

import aiohttp
import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion

from benchmarks.load_sender import MESSAGE_SAMPLES, RATE_HZ, Wearer
from monitor.analysis.settings import WindowSettings

_SCRAPE_EVERY_S = 5.0
_TILES_IN_VIEW = 24
# Asking for them is a load of its own, so a long run awaits fewer at a time. Each takes about 3 s.
_VERDICTS_WANTED, _FEWEST_AT_A_TIME, _MOST_AT_A_TIME = 1500, 4, 32
_VERDICT_S = 3.0
_POLL_S = 0.1
_GIVE_UP_S = 10.0
_WINDOW = WindowSettings()


class Witnesses:
    """A dashboard, a Prometheus and a reader of the API."""

    def __init__(self, http_port: int, wearers: list[Wearer]) -> None:
        self.scrapes_s: list[float] = []
        self.frame_gaps_s: list[float] = []
        # For each verdict: since its last sample was published, and since it was taken.
        self.verdicts_s: list[tuple[float, float]] = []
        self._url = f"http://127.0.0.1:{http_port}"
        self._wearers = {name: wearer for wearer in wearers for name in wearer.patches}
        seconds = wearers[0].samples.size / RATE_HZ
        needed = max(math.ceil(_VERDICTS_WANTED * _VERDICT_S / seconds), _FEWEST_AT_A_TIME)
        self._at_a_time = min(needed, _MOST_AT_A_TIME, len(self._wearers))
        self._random = random.Random(0)

    async def watch(self, playing: asyncio.Future[None]) -> None:
        """Until the patches have ended. Verdicts that are awaited then are still waited for."""
        self._http = aiohttp.ClientSession(self._url, raise_for_status=True)
        async with self._http, asyncio.TaskGroup() as tasks:
            endless = [tasks.create_task(self._scrape()), tasks.create_task(self._show_dashboard())]
            for _ in range(self._at_a_time):
                tasks.create_task(self._await_verdicts(playing))
            await playing
            for task in endless:
                task.cancel()

    async def _scrape(self) -> None:
        while True:
            began_s = time.monotonic()
            async with self._http.get("/metrics") as reply:
                await reply.read()
            self.scrapes_s.append(time.monotonic() - began_s)
            await asyncio.sleep(_SCRAPE_EVERY_S - self.scrapes_s[-1])

    async def _show_dashboard(self) -> None:
        """It asks for and takes frames as the page does, but draws nothing."""
        async with self._http.ws_connect("/dashboard/feed", max_msg_size=0) as feed:
            await feed.send_json({"tiles": list(self._wearers)[:_TILES_IN_VIEW], "page": None})
            shown_s = time.monotonic()
            async for _ in feed:
                await feed.send_json("next")
                self.frame_gaps_s.append(time.monotonic() - shown_s)
                shown_s = time.monotonic()
        raise ConnectionError("the monitor closed the dashboard's connection")

    async def _await_verdicts(self, playing: asyncio.Future[None]) -> None:
        """Of patches drawn at random. A verdict that never shows counts as infinitely late."""
        names = list(self._wearers)
        while not playing.done():
            wearer = self._wearers[name := self._random.choice(names)]
            shown_s = await self._newest_window_end_s(name)
            sent_s = len(wearer.published_s) * MESSAGE_SAMPLES / RATE_HZ
            last_s = wearer.samples.size / RATE_HZ - 1  # at its end a device leaves the API
            if shown_s is not None:
                # The next whose samples are yet to be sent, so that the choice says nothing of its latency.
                end_s = shown_s + ((sent_s - shown_s) // _WINDOW.hop_s + 1) * _WINDOW.hop_s
                if end_s <= last_s:
                    await self._await_verdict(name, wearer, end_s, playing)
                    continue
            elif _WINDOW.length_s + _WINDOW.hop_s < sent_s <= last_s:
                self.verdicts_s.append((math.inf, math.inf))
            await asyncio.wait([playing], timeout=_WINDOW.hop_s * self._random.random())

    async def _await_verdict(
        self, name: str, wearer: Wearer, end_s: float, playing: asyncio.Future[None]
    ) -> None:
        sampled_s, message = wearer.began_s + end_s, math.ceil(end_s * RATE_HZ / MESSAGE_SAMPLES) - 1
        while len(wearer.published_s) <= message:
            if playing.done():
                return
            await asyncio.sleep(max(sampled_s - time.monotonic(), 0) + _POLL_S)
        published_s = wearer.published_s[message]
        while (shown_s := await self._newest_window_end_s(name) or 0.0) < end_s:
            if time.monotonic() - published_s > _GIVE_UP_S:
                break
            await asyncio.sleep(_POLL_S)
        seen_s = time.monotonic() if shown_s == end_s else math.inf
        self.verdicts_s.append((seen_s - published_s, seen_s - sampled_s))

    async def _newest_window_end_s(self, name: str) -> float | None:
        async with self._http.get(f"/api/v1/devices/{name}", raise_for_status=False) as reply:
            window = (await reply.json()).get("window")
        return float(window["end_s"]) if window else None


@contextlib.contextmanager
def pager(mqtt_port: int) -> Iterator[list[tuple[float, dict[str, Any]]]]:
    """Gives each alarm message, with when it came."""
    heard: list[tuple[float, dict[str, Any]]] = []
    client = paho.Client(CallbackAPIVersion.VERSION2)
    client.on_message = lambda _c, _u, message: heard.append((time.monotonic(), json.loads(message.payload)))
    client.connect("127.0.0.1", mqtt_port)
    client.subscribe("patchwatch/+/alarm", 1)
    client.loop_start()
    try:
        yield heard
    finally:
        client.disconnect()
        client.loop_stop()
