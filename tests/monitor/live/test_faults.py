"""Crashes, failing disks, failing analyses and overload."""

import asyncio
import gc
import threading
import tracemalloc

import numpy as np
import pytest

from firmware_sim.script import Scene
from monitor.analysis.stream import analyzer, snapshot
from monitor.live import catch_up, shard, workers
from monitor.store import Store, recorder
from monitor.store.archive import StoreError
from monitor.store.reanalysis import reanalyse
from monitor.store.retention import enforce_retention
from tests.support.rig import EPOCH_S, RATE_HZ, LocalWorker, Patch, Rig, ecg, essentials, undisturbed

FAST = (Scene(heart_rate_bpm=165),)
FIBRILLATION = (Scene(), Scene(15, rhythm="vf"))


def stored_samples(rig):
    with Store(rig.config.data_dir) as store:
        session = store.find("last")
        return session.samples(0, session.count)


def fill_disk(rig, full=True):
    """SQLite's own limit on pages gives the very error of a full disk."""
    rig.archive._writer.connection.execute(f"PRAGMA max_page_count = {1 if full else 2**30}")


@pytest.mark.parametrize("upgraded", [False, True])
async def test_a_session_goes_on_after_a_crash_as_if_nothing_had_happened(rig, monkeypatch, upgraded):
    patch = Patch(script=FAST, clock_s=EPOCH_S)
    await rig.play(75, patch)
    alarm = await rig.view.acknowledge(rig.status().alarms[0].id)
    await rig.pipeline.durable()
    await rig.crash()
    assert np.array_equal(stored_samples(rig), ecg(FAST)[:, : patch.index])

    if upgraded:
        monkeypatch.setattr(snapshot, "fingerprint", lambda model_dir: bytes(32))
    rig.analysed_s = 0
    await rig.start()
    assert rig.pipeline.position("p1") == ("a", patch.index)
    await rig.settle()
    await rig.play(15, patch)
    assert (rig.analysed_s >= 90) if upgraded else (rig.analysed_s < 35)
    assert rig.status().live and rig.status().alarms == (alarm,) and len(rig.announced) == 2
    await rig.view.end_session(alarm.session_id)
    assert essentials(await rig.last_result()) == essentials(undisturbed([Patch(script=FAST).chunk(90)]))


async def test_a_session_whose_device_is_gone_is_finished_after_a_crash(rig):
    await rig.burst(90, Patch(), settle=False)
    await rig.pipeline.durable()
    await rig.crash()
    await rig.start()
    await rig.play(16)
    (info,) = await rig.view.sessions(5)
    assert (info.end_reason, info.grade, rig.active()) == ("interrupted", "clean", ["no_data"])
    assert essentials(await rig.last_result()) == essentials(undisturbed([Patch().chunk(90)]))


async def test_new_limits_take_effect_on_a_resumed_device(tmp_path):
    patch = Patch(script=FAST, clock_s=EPOCH_S)
    async with Rig(tmp_path, alarms={"profile": "exertion"}) as rig:
        await rig.play(5, patch)
        await rig.pipeline.durable()
    async with Rig(tmp_path) as rig:
        rig.now_s = 5
        await rig.play(20, patch)
        assert rig.active() == ["tachycardia"]
        assert [info.end_reason for info in await rig.view.sessions(5)] == [None, "settings_changed"]


async def test_a_live_patient_is_watched_while_a_long_backlog_is_still_being_analysed(rig, monkeypatch):
    monkeypatch.setattr(shard, "_HISTORY_S", 0)
    patch = Patch(script=FAST, clock_s=EPOCH_S)
    rig.now_s += 150
    await rig.burst(150, patch, settle=False)
    session = rig.pipeline.roster.watches["p1"].session
    await rig.play(5, patch, settle=False)
    await rig.play(5, patch, settle="live")
    await rig.until(lambda: rig.status().heart_rate_bpm)
    assert session.analysis.index == 0 and rig.active() == ["tachycardia"]
    assert rig.status().window is None

    monkeypatch.setattr(shard, "_HISTORY_S", 240)
    await rig.play(5, patch)
    assert rig.pipeline.roster.watches["p1"].live.analysis is session.analysis
    assert rig.status().live and rig.status().window.end_s > 150
    assert [state for kind, state in rig.told() if kind != "no_data"] == ["raised"]
    await rig.view.end_session(session.id)
    assert essentials(await rig.last_result()) == essentials(undisturbed([Patch(script=FAST).chunk(165)]))


async def test_with_a_full_disk_alarms_go_on_and_nothing_is_lost_if_room_comes_in_time(rig, caplog):
    patch = Patch(script=FAST)
    await rig.play(2, patch)
    await rig.pipeline.durable()
    fill_disk(rig)
    for _ in range(80):
        await rig.play(1, patch)
        await rig.pipeline.durable()
    health, status = rig.view.health(), rig.status()
    assert not health.store_ok and "disk is full" in health.problems[0] and "disk is full" in caplog.text
    assert status.heart_rate_bpm and rig.active() == [alarm.kind for alarm in await rig.view.alarms(5)]
    assert (await rig.view.alarm_strip(status.alarms[0].id)).samples.size

    fill_disk(rig, False)
    await rig.until(lambda: rig.view.health().store_ok)
    await rig.pipeline.durable()
    assert np.array_equal(stored_samples(rig), ecg(FAST)[:, : patch.index])
    assert not any(rig.view.health().dropped.values())


async def test_what_a_full_disk_makes_memory_drop_is_counted(tmp_path):
    async with Rig(tmp_path, limits={"store_buffer_mb": 1}) as rig:
        patch, noise = Patch(), np.random.default_rng(0).normal(size=(1, 200 * RATE_HZ))
        await rig.play(1, patch)
        await rig.pipeline.durable()
        fill_disk(rig)
        for _ in range(5):
            rig.pipeline.deliver(patch.chunk(200, samples=noise))
            await rig.pipeline.durable()
        assert "is being lost" in rig.view.health().problems[0]
        fill_disk(rig, False)
        await rig.until(lambda: rig.view.health().store_ok)
        assert rig.view.health().dropped["store_samples"] == np.isnan(stored_samples(rig)).sum() > 0


async def test_a_store_that_cannot_be_opened_at_first_is_used_once_it_can(tmp_path):
    obstacle = tmp_path / "patchwatch.db"
    obstacle.mkdir()
    async with Rig(tmp_path) as rig:
        patch = Patch(script=FAST)
        await rig.play(25, patch)
        assert rig.active() == ["tachycardia"] and not rig.view.health().store_ok
        with pytest.raises(StoreError):
            await rig.view.sessions(5)
        obstacle.rmdir()
        await rig.until(lambda: rig.view.health().store_ok)
        assert np.array_equal(stored_samples(rig), ecg(FAST)[:, : patch.index])


async def test_a_disk_that_hangs_does_not_hold_up_the_sources(rig, monkeypatch):
    monkeypatch.setattr(recorder, "_HUNG_AFTER_S", 0.05)
    answers, patch = threading.Event(), Patch()
    rig.archive._writing.submit(answers.wait)
    try:
        for _ in range(12):
            await rig.play(1, patch)
            await rig.pipeline.durable()
        await rig.until(lambda: not rig.view.health().store_ok)
        assert rig.status().heart_rate_bpm
        await rig.play(3, patch)
    finally:
        answers.set()
    await rig.recorder.commit()
    assert np.array_equal(stored_samples(rig), ecg()[:, : patch.index])


async def test_an_analysis_that_raises_is_loud_and_disturbs_no_other(rig, monkeypatch):
    real = analyzer.Analyzer._stages

    def failing(self, chunk, *rest):
        if chunk.device == "bad" and 15 <= chunk.index / RATE_HZ < 25:
            raise ZeroDivisionError
        yield from real(self, chunk, *rest)

    good, bad = Patch(), Patch("bad")
    with monkeypatch.context() as patched:
        patched.setattr(analyzer.Analyzer, "_stages", failing)
        await rig.play(25, good, bad)
        health = rig.view.health()
        assert rig.status().heart_rate_bpm and not rig.active()
        assert rig.status("bad").heart_rate_bpm is None and rig.active("bad") == ["no_data"]
        assert health.analysis_errors_total == 10 and "bad" in health.problems[0]
        await rig.play(20, good, bad)
        assert rig.status("bad").window.end_s == 45 and not rig.active("bad")
        await rig.view.end_session(rig.status("bad").session_id)
    assert "analysis failed" in (await rig.last_result())["warnings"][0]

    with Store(rig.config.data_dir) as store:
        reanalyse(store, store.find("last"))
    assert essentials(await rig.last_result()) == essentials(undisturbed([Patch().chunk(45)]))


async def test_a_fault_in_following_one_devices_alarms_is_loud_and_disturbs_no_other(rig):
    good, bad = Patch(script=FAST), Patch("bad", FAST)
    await rig.play(1, good, bad)
    rig.pipeline.roster.watches["bad"].alarms.follow = None
    await rig.play(25, good, bad)
    assert (rig.active(), rig.active("bad")) == (["tachycardia"], ["no_data"])


async def test_an_analysis_that_is_held_up_withdraws_the_numbers_and_raises_no_data(rig):
    patch = Patch()
    await rig.play(12, patch)
    rig.may_analyse.clear()
    await rig.play(7, patch, settle=False)
    status = rig.status()
    assert not status.live and [alarm.kind for alarm in status.alarms] == ["no_data"]
    assert "not being analysed" in status.alarms[0].detail
    rig.may_analyse.set()
    await rig.play(1, patch)
    assert rig.status().heart_rate_bpm and not rig.active()


async def test_a_read_that_hangs_holds_up_no_live_analysis(rig, monkeypatch):
    monkeypatch.setattr(catch_up, "_BLOCKS_FOR_ALL", 1)  # or it would take them all from the write queue
    answers, behind, arrest = threading.Event(), Patch("behind"), Patch(script=FIBRILLATION)
    rig.archive._reading.submit(answers.wait)
    try:
        await rig.burst(400, behind, settle=False)
        await rig.recorder.commit()
        await rig.play(6, behind, arrest, settle=False)
        await rig.play(24, behind, arrest, settle="live")
        assert rig.pipeline.roster.watches["behind"].session.analysis.index < 370 * RATE_HZ
        assert "ventricular_rhythm" in rig.active() and rig.status("behind").heart_rate_bpm
    finally:
        answers.set()
    await rig.settle()


async def test_a_lost_worker_is_replaced_and_the_result_is_undisturbed(rig):
    patch = Patch(script=FAST)
    await rig.play(100, patch)
    (alarm,), worker = rig.status().alarms, rig.worker
    worker.dies_at = lambda jobs: rig.may_analyse.clear() or 0
    await rig.play(1, patch, settle=False)
    await rig.until(lambda: "being replaced" in "".join(rig.view.health().problems))
    assert not rig.status().live and "waits for its analysis" in rig.status().link_detail
    await rig.play(7, patch, settle=False)
    assert rig.active() == ["tachycardia", "no_data"]
    rig.may_analyse.set()
    await rig.play(12, patch)
    status = rig.status()
    assert status.live and status.alarms == (alarm,) and status.windows_total == 23
    await rig.view.end_session(status.session_id)
    assert essentials(await rig.last_result()) == essentials(undisturbed([Patch(script=FAST).chunk(120)]))


async def test_a_device_that_keeps_ending_its_worker_is_left_out_loudly(rig, monkeypatch):
    def fatal(jobs):
        return next((job.key for job in jobs for chunk in job.chunks if chunk.device == "bad"), None)

    async def start(worker, *arguments):
        worker.dies_at = fatal

    good, bad = Patch(), Patch("bad")
    monkeypatch.setattr(LocalWorker, "start", start)
    rig.worker.dies_at = fatal
    await rig.play(20, good, bad)
    assert rig.workers.replaced == 3 and rig.status().heart_rate_bpm and not rig.active()
    assert rig.active("bad") == ["no_data"] and "bad" in rig.view.health().problems[0]


async def test_overload_sheds_windows_but_no_sample_or_alarm_and_reanalysis_fills_them_in(rig, monkeypatch):
    patch, real, turn = Patch(script=FAST), rig.worker.run, asyncio.Semaphore(0)
    for module in (shard, workers):
        monkeypatch.setattr(module, "since_boot_s", lambda: rig.now_s)
    await rig.play(6, patch)

    async def waiting_its_turn(*arguments):
        await turn.acquire()
        return await real(*arguments)

    with monkeypatch.context() as slow:
        slow.setattr(rig.worker, "run", waiting_its_turn)
        for _ in range(8):  # each round takes six seconds, and analyses five
            await rig.play(6, patch, settle=False)
            rounds = rig.rounds
            turn.release()
            await rig.until(lambda rounds=rounds: rig.rounds > rounds)
        assert "Overloaded" in rig.view.health().problems[0] and "tachycardia" in rig.active()
    turn.release()
    await rig.settle()
    await rig.play(32, patch)
    status = rig.status()
    assert status.window and not rig.view.health().problems
    await rig.view.end_session(status.session_id)
    assert len((await rig.last_result())["shed_windows"]) == status.windows_shed_total > 0

    with Store(rig.config.data_dir) as store:
        reanalyse(store, store.find("last"))
    assert essentials(await rig.last_result()) == essentials(undisturbed([Patch(script=FAST).chunk(86)]))


async def test_data_is_stored_while_the_first_start_compiles(tmp_path, caplog):
    rig = Rig(tmp_path)
    rig.may_analyse.clear()
    await rig.start(warm=False)
    try:
        await rig.until(lambda: "Nobody is watched yet" in caplog.text)
        assert "Nobody is watched yet" in rig.view.health().problems[0]
        await rig.play(90, Patch(), settle=False)
        await rig.pipeline.durable()
        assert not rig.view.health().ready and not rig.status().live and stored_samples(rig).size == 22500
        assert rig.active() == ["no_data"]
        rig.may_analyse.set()
        await rig.settle()
        assert rig.status().windows_total == 17 and rig.status().live
    finally:
        await rig.crash()


async def test_rates_and_alarms_come_while_the_rest_is_compiled(tmp_path, caplog):
    rig, patch = Rig(tmp_path), Patch(script=FAST)
    rig.is_compiled = False
    await rig.start(warm=False)
    try:
        await rig.until(lambda: "Heart rates and alarms are live" in caplog.text)
        await rig.play(6, patch, settle=False)
        await rig.play(24, patch, settle="live")
        status = rig.status()
        assert status.live and status.heart_rate_bpm > 140 and status.window is None
        assert rig.active() == ["tachycardia"] and not rig.view.health().ready

        rig.is_compiled = True
        await rig.play(10, patch)
        assert [each.kind for each in rig.announced] == ["tachycardia"]
        assert (rig.status().windows_total, rig.status().windows_shed_total) == (7, 0)
        await rig.pipeline.close()
        assert essentials(await rig.last_result()) == essentials(undisturbed([Patch(script=FAST).chunk(40)]))
    finally:
        await rig.crash()


async def test_memory_does_not_grow_with_the_session(rig):
    async def held_after(seconds):
        for _ in range(seconds // 10):
            rig.now_s += 10
            rig.pipeline.deliver(patch.chunk(10))
            await rig.settle()
        await rig.pipeline.checkpoint()
        await rig.recorder.commit()
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    patch = Patch()
    await held_after(100)
    tracemalloc.start()
    try:
        early, late = await held_after(350), await held_after(300)
    finally:
        tracemalloc.stop()
    assert late - early < 60_000  # the samples alone would be 600 kB


async def test_retention_deletes_by_age_and_is_not_fooled_by_the_clock(rig, monkeypatch):
    monkeypatch.setattr("monitor.store.retention._LONGEST_PAUSE_S", 0.001)
    sweeps, real = [], rig.archive.delete_ended_before

    async def counted(time_s):
        sweeps.append(await real(time_s))

    async def sessions_left():
        seen = len(sweeps)
        await rig.until(lambda: len(sweeps) > seen + 1)
        return [info.device for info in await rig.view.sessions(5)]

    monkeypatch.setattr(rig.archive, "delete_ended_before", counted)
    await rig.burst(2, Patch("ended"), end=True)
    await rig.burst(2, Patch("open"))
    sweeping = asyncio.create_task(enforce_retention(rig.archive, 1.0, rig.pipeline.clock))
    await sessions_left()
    rig.wall_offset_s += 10 * 86400
    assert await sessions_left() == ["open", "ended"]
    rig.now_s += 86401
    assert await sessions_left() == ["open"]
    sweeping.cancel()
