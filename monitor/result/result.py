"""All that is known of one session or file, gathered from its event logs."""

import json
import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

from monitor.model.events import AlarmChange, ChannelVerdict, Episode, Hrv, NoiseSpan, Window
from monitor.result import json_form, tables
from monitor.result.event_log import EventLog
from monitor.result.json_form import Entry
from monitor.result.rhythm import RhythmSummary, VentricularRun, summarise_rhythm, ventricular_runs
from monitor.result.spool import Spool
from monitor.result.summary import Grade, Summary, summarise_tables
from monitor.result.tables import Rows, Table

if TYPE_CHECKING:
    from monitor.analysis.recording.summary import ArtefactRule

SCHEMA = 1
_ENTRIES_AT_A_TIME = 256
_encode = json.JSONEncoder(allow_nan=False, separators=(",", ":"), check_circular=False).encode


class Result:
    """All that is known of one recording. It also has `source`, `rate_hz`, `duration_s`, `unit` and
    `channel_names`. While a session is open, it has no artefacts, grade or HRV.

    The long lists are numpy structured arrays, with NaN for an absent number and "" for an absent name. Each
    use makes a copy, so keep it in a variable.
    """

    def __init__(
        self,
        logs: Iterable[EventLog] = (),
        *,
        source: str,
        rate_hz: float,
        duration_s: float,
        unit: str | None = None,
        channel_names: Sequence[str] = (),
        warnings: Iterable[str] = (),
        summary: Summary | None = None,
        read_as: str | None = None,
    ) -> None:
        self.source = source
        self.rate_hz = rate_hz
        self.duration_s = duration_s
        self.unit = unit
        self.channel_names = tuple(channel_names)
        self.summary = summary
        self.read_as = read_as
        self._first_warnings = tuple(warnings)
        self._spools = {table: Spool(table) for table in tables.TABLES.values()}
        for log in logs:
            self.add(log)

    def __repr__(self) -> str:
        return (
            f"<Result of {self.source!r}: {self.duration_s:.1f} s, {len(self._spools[tables.BEATS])} beats>"
        )

    def add(self, log: EventLog) -> None:
        for table, rows in log.sections():
            self._spools[table].append(rows)

    def finish(self, model_dir: Path | None = None, artefact_rule: "ArtefactRule" = "adaptive") -> Summary:
        """Locate the artefacts and grade the session."""
        acf = self._spools[tables.ACF].array()
        arrests_s = [
            (alarm.start_s, self.duration_s if alarm.end_s is None else alarm.end_s)
            for alarm in self.alarms
            if alarm.kind in ("asystole", "ventricular_rhythm")
        ]
        windows = self.coded(tables.WINDOWS)
        self.summary = summarise_tables(self.segments, acf, windows, arrests_s, model_dir, artefact_rule)
        return self.summary

    def coded(self, table: Table) -> Rows:
        """A table as it is stored. With codes in place of names, a long session takes far less memory."""
        return self._spools[table].array()

    @property
    def windows(self) -> Rows:
        """Columns: `start_s`, `end_s`, `usable`, `quality`, `heart_rate_bpm`, `channel`,
        `atrial_fibrillation` (1, 0 or NaN), `activity`, `posture`, `breathing_rate_per_min`, and `noise`
        as a bit mask.
        """
        return tables.WINDOWS.spelled_out(self.coded(tables.WINDOWS))

    @property
    def noise_spans(self) -> Rows:
        """start_s, end_s, kind (an index of `NOISE_CODES`), of each window's best channel. They overlap."""
        spans = self._spools[tables.SPANS].array()
        return spans.compress(spans["best"])

    @property
    def shed_windows(self) -> Rows:
        """Columns: `start_s`, `end_s`."""
        return self._spools[tables.SHED].array()

    @property
    def beats(self) -> Rows:
        """Columns: `time_s`, `valid`, `rr_s`, `kind`."""
        return tables.BEATS.spelled_out(self.coded(tables.BEATS))

    @property
    def seconds(self) -> Rows:
        """What a live monitor would have shown. Columns: `time_s`, `heart_rate_bpm`, `channel`, `rhythm`."""
        return tables.SECONDS.spelled_out(self.coded(tables.SECONDS))

    @property
    def segments(self) -> Rows:
        """start_s, end_s, readable, f1, f2, f3. `summary.weights` has one value for each."""
        return self._spools[tables.SEGMENTS].array()

    @property
    def gaps(self) -> Rows:
        """Columns: `start_s`, `end_s`, `samples`."""
        return self._spools[tables.GAPS].array()

    @property
    def hrv_trend(self) -> Rows:
        """The fields of `Hrv`, each row over the five minutes before its `end_s`."""
        rows = tables.HRV.spelled_out(self.coded(tables.HRV))
        return rows[:-1] if self.summary else rows

    @property
    def hrv(self) -> Hrv | None:
        """Over the whole session."""
        if (row := self._whole_hrv()) is None:
            return None
        figures = dict(zip(tables.HRV_FIGURES, map(_or_none, row[3:-1]), strict=True))
        return Hrv(row[0], row[1], row[2], **figures, reason=tables.REASON_CODES[row[-1]])

    @property
    def episodes(self) -> list[Episode]:
        """One for each episode, by its start. `end_s` is None only while the session is open."""
        ends_s = {(start_s, code): end_s for code, start_s, end_s in self._rows(tables.EPISODES)}
        return [
            Episode(tables.EPISODE_CODES[code], start_s, _or_none(end_s))
            for (start_s, code), end_s in sorted(ends_s.items())
        ]

    @property
    def ventricular_runs(self) -> list[VentricularRun]:
        return ventricular_runs(self._spools[tables.BEATS], self.episodes)

    @property
    def rhythm(self) -> RhythmSummary | None:
        beats, windows = self._spools[tables.BEATS], self._spools[tables.WINDOWS]
        return summarise_rhythm(beats, windows, self.episodes, self.duration_s)

    @property
    def artefacts(self) -> tuple[tuple[float, float], ...]:
        """Pairs of `start_s` and `end_s`."""
        return self.summary.artefacts if self.summary else ()

    @property
    def grade(self) -> Grade | None:
        return self.summary.grade if self.summary else None

    @property
    def grade_by_hour(self) -> tuple[Grade, ...]:
        return self.summary.grade_by_hour if self.summary else ()

    @property
    def alarms(self) -> list[AlarmChange]:
        """One for each alarm, with the detail that it was raised with."""
        found: dict[tuple[float, int], AlarmChange] = {}
        for (code, start_s, end_s), detail in self._with_text(tables.ALARMS, tables.ALARM_TEXT):
            end = _or_none(end_s)
            if raised := found.get((start_s, code)):
                detail, end = raised.detail or detail, raised.end_s if end is None else end
            found[start_s, code] = AlarmChange(tables.ALARM_CODES[code], start_s, end, detail)
        return [found[key] for key in sorted(found)]

    @property
    def warnings(self) -> list[str]:
        notices = (text for _, text in self._with_text(tables.NOTICES, tables.NOTICE_TEXT))
        return list(dict.fromkeys((*self._first_warnings, *notices)))

    def iter_windows(self) -> Iterator[Window]:
        """Each `Window`, with its noise and every channel's verdict."""
        verdicts, spans = self._rows(tables.VERDICTS), self._rows(tables.SPANS)
        for start_s, end_s, heart_rate_bpm, _, _, _, best, count, *codes, breathing in self._rows(
            tables.WINDOWS
        ):
            channels = tuple(
                ChannelVerdict(
                    usable,
                    quality,
                    tables.NOISE_OF_MASK[noise],
                    tuple(
                        NoiseSpan(tables.NOISE_CODES[row[2]], row[0], row[1]) for row in islice(spans, size)
                    ),
                    _or_none(mains_hz),
                )
                for usable, quality, noise, mains_hz, size in islice(verdicts, count)
            )
            yield Window(
                start_s,
                end_s,
                _or_none(heart_rate_bpm),
                best,
                channels,
                tables.ANSWER_CODES[codes[0]],
                tables.ACTIVITY_CODES[codes[1]],
                tables.POSTURE_CODES[codes[2]],
                _or_none(breathing),
            )

    def to_dict(self) -> dict[str, Any]:
        """The result JSON."""
        return {key: list(value) if isinstance(value, Iterator) else value for key, value in self._fields()}

    def iter_json(self) -> Iterator[str]:
        """The same as pieces of text that join to one line, which takes little memory."""
        for number, (key, value) in enumerate(self._fields()):
            opening = f'{"," if number else "{"}"{key}":'
            if not isinstance(value, Iterator):
                yield opening + _encode(value)
                continue
            yield opening + "["
            separator = ""
            while entries := list(islice(value, _ENTRIES_AT_A_TIME)):
                yield separator + _encode(entries)[1:-1]
                separator = ","
            yield "]"
        yield "}"

    def _fields(self) -> Iterable[tuple[str, Any]]:
        whole_hrv = self._whole_hrv()
        trend_size = len(self._spools[tables.HRV]) - (whole_hrv is not None)
        return {
            "schema": SCHEMA,
            "source": self.source,
            "sample_rate_hz": json_form.plain(round(self.rate_hz, 6)),
            "duration_s": json_form.rounded(self.duration_s, 4),
            "unit": self.unit,
            "channel_names": list(self.channel_names),
            "finished": self.summary is not None,
            "windows": json_form.windows(*map(self._rows, (tables.WINDOWS, tables.VERDICTS, tables.SPANS))),
            "shed_windows": (json_form.stretch(*row) for row in self._rows(tables.SHED)),
            "beats": map(json_form.beat, self._rows(tables.BEATS)),
            "episodes": (
                {"kind": each.kind, **json_form.stretch(each.start_s, each.end_s)} for each in self.episodes
            ),
            "rhythm": (rhythm := self.rhythm) and json_form.rhythm(rhythm),
            "alarms": (
                {"kind": alarm.kind, **json_form.stretch(alarm.start_s, alarm.end_s), "detail": alarm.detail}
                for alarm in self.alarms
            ),
            "gaps": map(json_form.gap, self._rows(tables.GAPS)),
            "hrv": whole_hrv and json_form.hrv(whole_hrv),
            "hrv_trend": map(json_form.hrv, islice(self._rows(tables.HRV), trend_size)),
            "artefacts": (json_form.stretch(*artefact) for artefact in self.artefacts),
            "grade": self.grade and _grade_entry(self.grade),
            "grade_by_hour": [
                {**json_form.stretch(hour.start_s, hour.end_s), **_grade_entry(hour)}
                for hour in self.grade_by_hour
            ],
            "warnings": self.warnings,
        }.items()

    def _rows(self, table: Table) -> Iterator[tuple[Any, ...]]:
        return self._spools[table].rows()

    def _whole_hrv(self) -> tuple[Any, ...] | None:
        """The core's last word on a session is its HRV from start to end."""
        spool = self._spools[tables.HRV]
        return next(spool.rows(len(spool) - 1)) if self.summary and len(spool) else None

    def _with_text(self, table: Table, text_table: Table) -> Iterator[tuple[list[Any], str]]:
        text, position = self._spools[text_table].array().tobytes(), 0
        for *fields, size in self._rows(table):
            yield fields, text[position : position + size].decode(errors="replace")
            position += size


def _or_none(value: float) -> float | None:
    return None if math.isnan(value) else value


def _grade_entry(grade: Grade) -> Entry:
    return {
        "label": grade.label,
        "p_noisy": json_form.significant(grade.p_noisy),
        "features": {name: json_form.significant(value) for name, value in grade.features.items()},
    }
