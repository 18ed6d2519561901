"""The language of computed fields and conditions, and how one value is read."""
