"""Only `tasks` is here, since stored fireworks name it."""
