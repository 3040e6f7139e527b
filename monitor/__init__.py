"""Chunks in; verdicts, alarms and reports out."""
