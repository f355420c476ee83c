"""Light curves, on/off rules, counts and serial correlation: no files, no inference."""
