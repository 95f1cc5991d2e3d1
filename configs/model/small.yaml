# One encoder instead of eight, for first looks at a book.
members: 1
