"""The formats of result files. They read and write the fields of a result, not its class."""
