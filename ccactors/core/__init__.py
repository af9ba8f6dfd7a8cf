"""Plain data and functions that every other layer builds on."""
