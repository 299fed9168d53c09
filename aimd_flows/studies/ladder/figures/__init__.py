"""The figures of a ladder and of its rungs."""
