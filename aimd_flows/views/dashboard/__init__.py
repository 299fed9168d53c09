"""The live, read-only view of the database in a browser."""
