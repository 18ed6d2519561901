"""The engine on a file or a history, with no broker: `sorting` puts the rows in order, and `run` solves them."""
