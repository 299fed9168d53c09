"""Whether a line of states holds a transition, and of which kind."""
