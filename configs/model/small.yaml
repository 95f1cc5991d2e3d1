# Trains in about half the time, for first looks at a book.
encoder_width: 32
members: 1
