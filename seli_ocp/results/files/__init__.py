"""Define the formats of result files, which read and write a result's fields, not its class."""
