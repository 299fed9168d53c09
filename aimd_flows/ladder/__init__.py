"""Finished rungs to verdicts and next rungs: pure functions, with no engine or database."""
