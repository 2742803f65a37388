"""Writes a result's files, all or nothing. No other code replaces or removes a user's file."""
