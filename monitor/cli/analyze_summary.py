"""A result in a dozen lines, for a person to read."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from monitor.alarms.kinds import WEARER_ALARMS
from monitor.model.events import AlarmChange, Hrv, HrvReason
from monitor.result import NOISE_BITS, Result, RhythmSummary, tables
from monitor.web.wording import percent

_MOST_LISTED = 6
_NO_HRV: dict[HrvReason | None, str] = {
    "atrial_fibrillation": "none: most beats look like atrial fibrillation",
    "paced": "none: most beats look paced",
    "too_few_beats": "none: too few clean sinus beats in a row",
}


def readable_summary(result: Result, report: Path | None) -> str:
    rows = [*_findings(result), *(("Warning", text) for text in result.warnings)]
    if report:
        rows.append(("Report", str(report)))
    lines = [result.source, *(f"  {label:<11} {text}" for label, text in rows)]
    # A file's name and its column names must not drive the terminal.
    return "".join("".join(c if c.isprintable() else "?" for c in line) + "\n" for line in lines)


def _findings(result: Result) -> Iterator[tuple[str, str]]:
    unit = "unknown scale" if result.unit == "adu" else result.unit
    names = ", ".join(result.channel_names)
    yield "Recording", f"{_length(result.duration_s)} at {result.rate_hz:g} Hz; {names} ({unit})"
    if result.read_as:
        yield "Read as", result.read_as
    grade = result.grade
    yield (
        "Grade",
        f"{grade.label} (probability of noisy {grade.p_noisy:.2f})" if grade else "none under a minute",
    )
    windows = result.windows
    if windows.size:
        usable = int(windows["usable"].sum())
        yield "Usable", f"{usable} of {windows.size} windows; mean quality {windows['quality'].mean():.2f}"
        counts = {kind: np.count_nonzero(windows["noise"] & bit) for kind, bit in NOISE_BITS.items()}
        noise = [f"{kind.replace('_', ' ')} in {count}" for kind, count in counts.items() if count]
        yield "Noise", ", ".join(noise) or "none"
    rates = result.coded(tables.SECONDS)["heart_rate_bpm"]
    if (rates := rates[np.isfinite(rates)]).size:
        yield "Heart rate", f"median {np.median(rates):.0f} bpm, from {rates.min():.0f} to {rates.max():.0f}"
    else:
        yield "Heart rate", "none that can be trusted"
    breathing = windows["breathing_rate_per_min"]
    if (breathing := breathing[np.isfinite(breathing)]).size:
        yield (
            "Breathing",
            f"median {np.median(breathing):.0f} a minute, in {breathing.size} of {windows.size} windows",
        )
    beats = result.coded(tables.BEATS)
    yield "Beats", f"{beats.size}, of which {beats['valid'].sum()} count for HRV"
    if rhythm := result.rhythm:
        if kinds := [f"{count} {kind}" for kind, count in rhythm.beats.items() if count]:
            yield "", ", ".join(kinds)
        for number, line in enumerate(_rhythm_lines(result, rhythm)):
            yield "" if number else "Rhythm", line
    if (hrv := result.hrv) and (figures := _hrv_figures(hrv)):
        yield "HRV", figures
    if artefacts := result.artefacts:
        yield "Artefacts", f"{len(artefacts)}, {_length(sum(end - start for start, end in artefacts))} in all"
    if (gaps := result.gaps).size:
        yield "Gaps", f"{gaps.size}, {_length(float(np.sum(gaps['end_s'] - gaps['start_s'])))} in all"
    for number, line in enumerate(_alarm_lines(result.alarms) or ["none"]):
        yield "" if number else "Alarms", line


def _rhythm_lines(result: Result, rhythm: RhythmSummary) -> list[str]:
    if not rhythm.readable_share:
        return ["cannot be told"]
    counts, lines = Counter(episode.kind for episode in result.episodes), []
    if count := counts["atrial_fibrillation"]:
        share = percent(rhythm.atrial_fibrillation_share or 0)
        lines.append(f"looks like atrial fibrillation for {share} of that; episodes: {count}")
    elif count := int(np.nansum(result.windows["atrial_fibrillation"])):
        lines.append(f"looks like atrial fibrillation in {count} of the windows, but never for 30 s")
    if (longest := rhythm.longest_run) and (fastest := rhythm.fastest_run):
        lines.append(
            f"ventricular runs: {counts['ventricular_run']}; longest {longest.beats} beats at "
            f"{_clock(longest.start_s)}, fastest {fastest.rate_bpm:.0f} bpm at {_clock(fastest.start_s)}"
        )
    if rhythm.longest_pause_s:
        lines.append(f"pauses: {counts['pause']}; longest {_length(rhythm.longest_pause_s)}")
    readable = f"readable for {percent(rhythm.readable_share)} of the time; a screening aid, not a diagnosis"
    return [readable, *(lines or ["no episode of atrial fibrillation, ventricular run or pause found"])]


def _hrv_figures(hrv: Hrv) -> str:
    figures = {"mean NN": hrv.mean_nn_ms, "SDNN": hrv.sdnn_ms, "RMSSD": hrv.rmssd_ms}
    known = [f"{name} {value:.0f} ms" for name, value in figures.items() if value is not None]
    return (
        f"{', '.join(known)}; from {100 * hrv.beat_share:.0f} % of the beats"
        if known
        else _NO_HRV.get(hrv.reason, "")
    )


def _alarm_lines(alarms: list[AlarmChange]) -> list[str]:
    """Each alarm while they are few; otherwise each kind, so that none is hidden."""
    alarms = sorted(alarms, key=lambda alarm: alarm.kind not in WEARER_ALARMS)
    if len(alarms) > _MOST_LISTED:
        firsts = {alarm.kind: alarm.start_s for alarm in reversed(alarms)}
        return [
            f"{kind.replace('_', ' ')}: {count}, the first at {_clock(firsts[kind])}"
            for kind, count in Counter(alarm.kind for alarm in alarms).items()
        ]
    return [
        f"{alarm.kind.replace('_', ' ')} from {_clock(alarm.start_s)} to "
        + ("the end" if alarm.end_s is None else _clock(alarm.end_s))
        + (f": {alarm.detail}" if alarm.detail else "")
        for alarm in alarms
    ]


def _clock(time_s: float) -> str:
    minutes, seconds = divmod(int(time_s), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"


def _length(duration_s: float) -> str:
    if duration_s < 60:
        return f"{duration_s:.3g} s"
    minutes, seconds = divmod(round(duration_s), 60)
    return f"{minutes} min {seconds} s" if minutes < 60 else f"{minutes // 60} h {minutes % 60} min"
