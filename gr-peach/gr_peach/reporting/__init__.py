"""Tables, JSON, progress bars and charts."""
