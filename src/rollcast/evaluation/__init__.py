"""PD curves, fundamental matrices, metrics, challengers and backtests."""
