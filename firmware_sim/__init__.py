"""Simulated patches, with encoders of their own."""
