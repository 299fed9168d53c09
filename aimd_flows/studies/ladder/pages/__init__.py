"""What the dashboard, the report and the terminal show of ladders."""
