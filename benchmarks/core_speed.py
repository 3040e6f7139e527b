"""CPU for each window: the whole core against NeuroKit2's clean and template match, in one run."""

import time

import numpy as np
from scipy.signal import resample_poly
from threadpoolctl import threadpool_limits

from benchmarks import peers
from benchmarks.analysis import first_channel
from drivers.chunk import Chunk
from monitor.analysis.stream.analyzer import Analyzer
from monitor.analysis.stream.warm_up import warm_up
from monitor.live.garbage import collect_garbage_seldom
from monitor.model.events import Window
from monitor.training.data import splits

_RATE_HZ, _SECONDS = 250, 300
_RECORDS = ("mitdb/100", "mitdb/200", "mitdb/217", "mitdb/234", "nstdb/119e06")


def _ours(samples: peers.Signal, chunk_s: float) -> tuple[float, list[Window]]:
    analyzer, size = Analyzer(), int(chunk_s * _RATE_HZ)
    chunks = [
        Chunk(samples=samples[None, at : at + size], rate_hz=_RATE_HZ, unit="mV", index=at)
        for at in range(0, samples.size, size)
    ]
    started_s = time.process_time()
    windows = [each for chunk in chunks for each in analyzer.feed(chunk) if isinstance(each, Window)]
    return time.process_time() - started_s, windows


def _neurokit(samples: peers.Signal, windows: list[Window]) -> float:
    started_s = time.process_time()
    for window in windows:
        peers.template_match(samples[int(window.start_s * _RATE_HZ) : int(window.end_s * _RATE_HZ)], _RATE_HZ)
    return time.process_time() - started_s


def main() -> None:
    warm_up()
    collect_garbage_seldom()  # as the monitor does. One full collection would outweigh a whole record.
    costs_ms = []
    with threadpool_limits(1):
        for name in _RECORDS:
            source = first_channel(splits.data_dir() / name).samples[0, 240 * 360 : (240 + _SECONDS) * 360]
            samples = resample_poly(source, _RATE_HZ, 360, padtype="line")
            (file_s, windows), (live_s, _) = _ours(samples, 60), _ours(samples, 0.5)
            _neurokit(samples, windows[:2])
            costs_ms.append(1000 * np.array([file_s, live_s, _neurokit(samples, windows)]) / len(windows))
    file_ms, live_ms, peer_ms = np.mean(costs_ms, axis=0)
    print(f"NeuroKit2 clean and template match: {peer_ms:.2f} ms a window")
    print(f"patchwatch, chunks of a minute: {file_ms:.2f} ms, {peer_ms / file_ms:.1f} times less")
    print(f"patchwatch, chunks of half a second: {live_ms:.2f} ms, {peer_ms / live_ms:.1f} times less")


if __name__ == "__main__":
    main()
