"""The demo's verdicts in the terminal: a live table, or a line for each change when piped."""

from typing import Any, NamedTuple, Self

from rich import box
from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from monitor.alarms.kinds import WEARER_ALARMS
from monitor.live import output


class _Row(NamedTuple):
    device: str
    heart_rate: str
    verdict: str
    quality: str
    movement: str
    noise: str
    alarms: str
    style: str


def _row(device: dict[str, Any]) -> _Row:
    window, bpm = device["window"], device["heart_rate_bpm"]
    kinds = [alarm["kind"] for alarm in device["alarms"]]
    verdict = "listening" if device["live"] else "not live"
    if window:
        verdict = "usable" if window["usable"] else "unusable"
    if device["wearer"]["break_ends_at_s"]:
        verdict = "on break"
    return _Row(
        device=device["device"],
        heart_rate="--" if bpm is None else f"{bpm:.0f} bpm",
        verdict=verdict,
        quality=f"{window['quality']:.2f}" if window else "",
        movement="lying" if device["posture"] == "lying" else device["activity"] or "",
        noise=", ".join(window["noise"]).replace("baseline_", "") if window else "",
        alarms=", ".join(kinds),
        style="bold red" if set(kinds) & set(WEARER_ALARMS) else "yellow" if kinds else "",
    )


class Screen:
    def __init__(self, dashboard_url: str) -> None:
        self._url = dashboard_url
        self._console = Console(highlight=False, markup=False)
        self._live = Live(console=self._console, auto_refresh=False) if self._console.is_interactive else None
        self._said: dict[str, tuple[str, ...]] = {}
        self._story = ""

    def __enter__(self) -> Self:
        if self._live:
            self._live.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._live:
            self._live.stop()

    def show(self, elapsed_s: float, story: str, devices: list[dict[str, Any]]) -> None:
        clock = f"{elapsed_s // 60:.0f}:{int(elapsed_s % 60):02}"
        rows = sorted(map(_row, devices))
        if not self._live:
            self._print_changes(clock, story, rows)
            return
        if output.is_screen_behind():  # a paused terminal should go on with the present, not a replay
            return
        table = Table(
            "Patch", "Heart rate", "Signal", "Quality", "Motion", "Noise", "Alarm", box=box.SIMPLE_HEAD
        )
        for row in rows:
            table.add_row(*row[:-1], style=row.style)
        footer = Text(f"Dashboard: {self._url}   Ctrl-C ends the demo.", "dim")
        self._live.update(Group(Text(f"\n{clock}  {story}", "bold"), table, footer), refresh=True)

    def _print_changes(self, clock: str, story: str, rows: list[_Row]) -> None:
        if story != self._story:
            self._story = story
            self._console.out(f"{clock}  {story}")
        for row in rows:
            state = (row.verdict, row.noise, row.alarms)
            if self._said.get(row.device) != state and (row.quality or row.alarms):
                self._said[row.device] = state
                parts = [row.verdict, row.quality and f"quality {row.quality}", row.noise]
                parts.append(row.alarms and f"ALARM {row.alarms}")
                self._console.out(
                    f"{clock}    {row.device:<10} {row.heart_rate:>7}  {'  '.join(filter(None, parts))}"
                )
