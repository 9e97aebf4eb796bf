"""Grafana: the dashboards, their provisioning files, and pushing them to a server."""
