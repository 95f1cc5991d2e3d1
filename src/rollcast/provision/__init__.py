"""The book of record: IFRS 9 stages, the provision of each loan, and its movement."""
