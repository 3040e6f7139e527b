"""Links that move bytes and reconnect."""
