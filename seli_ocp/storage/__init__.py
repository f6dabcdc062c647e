"""Result files and tables, and the `Solution` that can write itself to them."""
