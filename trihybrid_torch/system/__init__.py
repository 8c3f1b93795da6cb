"""The station, its users and what it knows of them: described once, and checked once."""
