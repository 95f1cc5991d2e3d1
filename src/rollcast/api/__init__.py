"""What Python users call: tables or paths in, results out. The commands wrap these."""
