"""The keys of finished work, and its reuse."""
