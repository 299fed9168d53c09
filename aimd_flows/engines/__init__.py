"""Engines: what advances a state in time. `protocol` says what one does; `registry` lists them."""
