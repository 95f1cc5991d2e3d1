# Trains in about half the time, for first looks at a book.
members: 1
