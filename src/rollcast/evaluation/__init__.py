"""How good a run is: metrics, backtests and the other evidence."""
