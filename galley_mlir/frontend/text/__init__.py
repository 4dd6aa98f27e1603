"""Programs written as text, to the input dialect."""
