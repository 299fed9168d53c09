"""The study protocol, and a folder for each kind of study."""
