"""Sessions, raw samples, results and alarms, kept in SQLite."""

from monitor.store.stored import Store, StoredSession

__all__ = ["Store", "StoredSession"]
