"""HTTP API, metrics, dashboard and report."""
