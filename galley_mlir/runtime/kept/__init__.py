"""Plans on disk: their text, what a planner read to make them, and finding them again."""
