"""The outside world, turned into Chunks."""
