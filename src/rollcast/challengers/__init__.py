"""The models that a validator would set against the transformer. See docs/challengers.md."""
