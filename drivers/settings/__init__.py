"""The configuration of each kind of source."""
