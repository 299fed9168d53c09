"""Figures as plain data, which the dashboard and the report each draw in their own way."""
