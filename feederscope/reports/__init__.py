"""Reports as one HTML file, with no script and nothing to fetch."""

from feederscope.reports.charts import Chart, Rule, Series
from feederscope.reports.page import Page

__all__ = ["Chart", "Page", "Rule", "Series"]
