"""Which alarms a destination is for, and when."""

from dataclasses import dataclass

from monitor.model.alarm_record import AlarmRecord
from monitor.model.events import AlarmKind
from monitor.model.teams import team_key


@dataclass(frozen=True, slots=True)
class Route:
    kinds: tuple[AlarmKind, ...]
    teams: tuple[str, ...] | None = None  # None is everyone, with a team or without
    after_s: float = 0.0

    def covers(self, record: AlarmRecord) -> bool:
        is_their_team = self.teams is None or team_key(record.team) in map(team_key, self.teams)
        return is_their_team and record.kind in self.kinds
