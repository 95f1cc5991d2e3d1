"""Continuous-time chains: tensors in, tensors out."""
