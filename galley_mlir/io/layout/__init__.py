"""Works out what a table's rows and columns mean, or refuses it as ambiguous."""
