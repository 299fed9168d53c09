"""A campaign as a whole: read, check, submit, run, revise and remove it."""
