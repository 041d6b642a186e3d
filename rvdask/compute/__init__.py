"""Clusters, devices, task fan-out, progress and the dashboard page."""
