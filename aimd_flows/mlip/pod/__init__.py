"""The linear model that is refitted on the fly, during dynamics."""
