format: freddie
