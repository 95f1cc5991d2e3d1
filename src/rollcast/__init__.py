"""Loan default and prepayment forecasts from monthly transition matrices."""
