"""From bytes to events: the formats of records, and people's files."""
