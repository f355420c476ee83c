"""When each row was observed, and for how long."""
