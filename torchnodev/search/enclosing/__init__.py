"""Narrowing an enclosure by splitting its box."""
