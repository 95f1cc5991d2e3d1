"""Economic series: reading, extending and joining them."""
