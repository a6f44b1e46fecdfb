"""A graph at single points, its flows solved numerically. Nothing here is a bound."""
