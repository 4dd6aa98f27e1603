"""Runs queries a slice at a time, to stay within the memory limit or the cache."""
