"""Panels and macro paths as the tensors that the network reads."""
