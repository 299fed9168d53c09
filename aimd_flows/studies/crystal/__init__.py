"""Static studies of crystals: `relax` and `elastic`. docs/crystals.md describes them."""
