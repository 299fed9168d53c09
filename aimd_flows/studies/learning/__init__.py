"""Learn a surrogate, freeze it, and only then measure with it."""
