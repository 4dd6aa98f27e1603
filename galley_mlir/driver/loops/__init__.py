"""Runs a loop pass by pass, on any back end, and computes once what no pass changes."""
