"""Chooses by cost among the forms that the rules offer."""
