format: history
