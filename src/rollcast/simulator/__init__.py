"""Simulated loan books whose true probabilities are known. See docs/simulator.md."""
