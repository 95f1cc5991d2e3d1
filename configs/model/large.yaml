# For millions of loans with many features.
width: 64
encoder_width: 64
heads: 4
history: 24
