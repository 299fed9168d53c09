"""Finished rungs as lines of states, and the search along one."""
