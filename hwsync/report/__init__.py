"""Private: results as one HTML page that works offline."""
