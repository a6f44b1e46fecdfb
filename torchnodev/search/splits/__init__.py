"""The rules that choose where to halve a cell, one file a rule."""
