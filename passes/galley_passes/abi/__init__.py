"""How a kernel is called, hands back its result, and is interrupted."""
