import math
import threading
from collections import Counter

import numpy as np
import pytest

from drivers.protocols.sequencer import Sequencer
from firmware_sim.encoding import encode_frame
from firmware_sim.mqtt import Broker, BrokerError, Publisher
from firmware_sim.patch import Faults, Firmware, Patch
from firmware_sim.signals import Replay
from tests.support.mosquitto import Mosquitto
from tests.support.patches import COUNT, KeepingSink
from tests.support.system import wait_for


def ramp_patch(messages, **firmware):
    return Patch("p", Replay(np.arange(messages * COUNT), 250), Firmware(**firmware))


def test_a_fast_clock_sends_early_and_stamps_the_true_time():
    patch = ramp_patch(10, drift_ppm=10_000)
    patch.step(1000)
    assert patch.due_s == pytest.approx(1 / 1.01)
    (message,) = patch.step(1000)
    assert (message.rate_hz, message.time_s) == (250, pytest.approx(1000 + 0.5 / 1.01, abs=1e-6))


def test_it_ends_once_and_at_the_right_sample():
    patch = ramp_patch(10, duration_s=0.7)
    messages = patch.step() + patch.step() + patch.switch_off()
    assert [(m.index, m.samples.shape[1], m.end) for m in messages] == [(0, 125, False), (125, 50, True)]


def test_whatever_a_faulty_link_lets_through_reaches_the_sink_once():
    patch = ramp_patch(1000, faults=Faults(loss=0.05, repeat=0.05, reorder=0.05))
    sequencer, arrived = Sequencer(sink := KeepingSink()), Counter()
    while not patch.has_ended:
        sequencer.expire(now_s := patch.due_s)
        for message in patch.step():
            arrived[message.index] += 1
            sequencer.receive("p", encode_frame(message), now_s)
    sequencer.flush()
    assert [chunk.index for chunk in sink.chunks] == sorted(arrived)
    assert 920 < len(arrived) < 980
    assert sink.notes["repeat"] == arrived.total() - len(arrived) > 20
    assert sink.notes["reorder"] > 20


def test_a_reboot_starts_the_count_again_under_another_id():
    patch = ramp_patch(10, faults=Faults(reboot=1))
    first, second = patch.step() + patch.step()
    assert (second.index, second.samples[0, 0]) == (0, COUNT)
    assert first.boot != second.boot


def test_the_publisher_outlasts_a_broker_restart(tmp_path):
    with Mosquitto(tmp_path) as broker:
        publisher = Publisher(Broker("127.0.0.1", broker.port))
        publisher.connect()
        broker.stop()
        playing = threading.Thread(
            target=publisher.play, args=([ramp_patch(500)], threading.Event(), math.inf)
        )
        playing.start()
        wait_for(lambda: publisher.messages_sent)
        broker.start()
        playing.join()
        publisher.close()
    assert (publisher.samples_sent, publisher.messages_acknowledged) == (500 * COUNT, 501)


def test_a_refused_login_is_an_error(tmp_path):
    with Mosquitto(tmp_path, anonymous=False) as broker, pytest.raises(BrokerError, match="Not authorized"):
        Publisher(Broker("127.0.0.1", broker.port)).connect()
