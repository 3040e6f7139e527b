"""A stored session -> EDF+, BDF+, WFDB or CSV.

The writers are our own because edfio and wfdb take a recording only whole, and a session can last weeks.
"""

from monitor.store.export.session import export_session

__all__ = ["export_session"]
