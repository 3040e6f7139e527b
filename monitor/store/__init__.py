"""Sessions in SQLite, and their export."""
