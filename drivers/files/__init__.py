"""Recordings on disk, turned into Chunks."""
