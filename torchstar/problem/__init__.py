"""What is to be solved, and the one scorer of its designs."""
