"""Any ASE calculator as an engine, named by its import path."""
