"""What the database keeps of each rung, and how it is queried."""
