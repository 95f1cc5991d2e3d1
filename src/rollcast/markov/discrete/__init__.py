"""Discrete-time chains: tensors in, tensors out."""
