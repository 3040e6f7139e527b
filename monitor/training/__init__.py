"""Builds the shipped models. Never imported at run time."""
