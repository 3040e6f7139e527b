"""A session as one printable HTML file, which loads nothing and runs no script."""

from monitor.web.report.page import POLICY, render_report

__all__ = ["POLICY", "render_report"]
