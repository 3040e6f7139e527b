"""An alarm message on its way to one destination. It is stored until it has arrived, or is given up."""

from dataclasses import dataclass

from monitor.model.alarm_record import AlarmRecord


@dataclass(frozen=True, slots=True)
class OutgoingAlarm:
    record: AlarmRecord  # as it was at the change, but its `repeat` includes `paging.resent`
    destination: str

    @property
    def key(self) -> str:
        record = self.record
        return f"{self.destination}:{record.id}:{record.state}:{record.repeat}:{record.raised_at_s}"
