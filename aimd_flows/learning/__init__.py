"""A surrogate potential that does the stepping, while DFT teaches it and checks it."""
