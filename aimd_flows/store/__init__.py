"""Run folders, which are the record, and the MongoDB documents that summarise them."""
