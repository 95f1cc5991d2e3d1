"""Continuous-time chains: float64 arrays in, arrays out. Rates are per year."""
