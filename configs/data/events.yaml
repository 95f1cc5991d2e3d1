format: events
