"""The one engine from a network to probabilities and curves."""
