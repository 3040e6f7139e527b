"""The HTTP API of a real pipeline, while every read and write of its store waits."""

import asyncio
import contextlib
import threading

import aiohttp

from firmware_sim.script import Scene
from monitor.store import recorder, sqlite_archive
from monitor.web.server import serve
from tests.support.rig import Patch, Rig
from tests.support.system import free_port


@contextlib.contextmanager
def hung(archive):
    answers = threading.Event()
    for tables in (archive._reader, archive._writer):
        tables.connection.set_progress_handler(lambda: not answers.wait(), 1)
    try:
        yield
    finally:
        answers.set()


async def test_active_alarms_are_served_and_the_rest_is_refused_without_piling_up(tmp_path, monkeypatch):
    monkeypatch.setattr(recorder, "_HUNG_AFTER_S", 0.3)
    for name in ("_READ_HUNG_AFTER_S", "_WRITE_HUNG_AFTER_S"):
        monkeypatch.setattr(sqlite_archive, name, 1.0)
    patch = Patch(script=(Scene(heart_rate_bpm=165),))
    async with (
        Rig(tmp_path, http={"port": free_port()}) as rig,
        serve(rig.view, rig.config.http),
        aiohttp.ClientSession(rig.config.http.url) as http,
    ):

        async def status(request):
            method, path = request.split()
            async with http.request(method, f"/api/v1/{path}") as reply:
                assert reply.ok or "does not answer" in (await reply.json())["error"], request
                return reply.status

        await rig.burst(12, Patch("old"), end=True)
        await rig.play(70, patch)
        await rig.recorder.commit()
        (alarm,), (_, old) = rig.status().alarms, await rig.view.sessions(2)
        requests = [
            *(f"GET sessions/{old.id}{part}" for part in ("", "/samples", "/trend", "/report", "/timeline")),
            *("GET sessions", f"GET alarms/{alarm.id}/strip", f"GET alarms?before={alarm.id}"),
            *(f"DELETE sessions/{old.id}", f"POST sessions/{alarm.session_id}/end"),
        ]
        with hung(rig.archive):
            await rig.play(1, patch)
            assert await asyncio.gather(*map(status, requests)) == [503] * len(requests)
            queued = rig.archive._reading._jobs.qsize()
            assert set(await asyncio.gather(*map(status, requests[:-1] * 20))) == {503}
            assert rig.archive._reading._jobs.qsize() == queued
            async with http.get("/api/v1/alarms") as reply:
                assert [each["id"] for each in (await reply.json())["alarms"]] == [alarm.id]
            assert "does not answer" in rig.archive.problems[0]
        await rig.until(lambda: not rig.archive.problems and not rig.pipeline.sessions.unfinished)
        assert (await rig.view.session(alarm.session_id)).grade and await status("GET sessions") == 200


async def test_a_monitor_starts_without_a_store_that_hangs_and_takes_it_up_later(tmp_path, monkeypatch):
    async with Rig(tmp_path) as rig:
        await rig.burst(12, Patch("old"), end=True)
        await rig.recorder.commit()
    answers, open_writer = threading.Event(), sqlite_archive.database.open_writer
    monkeypatch.setattr(recorder, "_LONGEST_OPENING_S", 0.05)
    monkeypatch.setattr(sqlite_archive.database, "open_writer", lambda at: answers.wait() and open_writer(at))
    async with Rig(tmp_path) as rig:
        try:
            await rig.play(25, Patch(script=(Scene(heart_rate_bpm=165),)))
            assert rig.active() == ["tachycardia"] and "does not answer" in rig.view.health().problems[0]
        finally:
            answers.set()
        await rig.until(lambda: rig.view.health().store_ok)
        assert [session.device for session in await rig.view.sessions(5)] == ["p1", "old"]
