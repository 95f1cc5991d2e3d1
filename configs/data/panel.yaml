format: panel
