"""The async pipeline that drives the core for live devices."""
