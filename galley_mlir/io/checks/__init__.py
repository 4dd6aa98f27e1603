"""Checks that need all the rows. They refuse a file that may not mean what it was taken for."""
