"""Work on a person's own files, outside any campaign."""
