"""Laws that change a profile from one batch to the next, and their mathematics."""
