"""What the rules and the search may ask of an expression."""
