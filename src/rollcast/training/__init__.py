"""Fitting the network with Lightning: sampling, the loss and calibration."""
