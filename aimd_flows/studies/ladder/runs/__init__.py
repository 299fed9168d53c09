"""Running a rung."""
