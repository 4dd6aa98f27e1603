"""What a table's first lines say: where its header is, and which columns are ids and values."""
