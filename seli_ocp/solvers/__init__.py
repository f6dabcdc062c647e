"""The direct, indirect and sweep methods, over one solve–estimate–refine loop."""
