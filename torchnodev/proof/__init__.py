"""The part of the search that a SAFE rests on. All else in a search only proposes what to try."""
