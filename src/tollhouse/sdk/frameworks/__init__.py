"""One module a framework, imported when it is asked for. Each has `build(blueprint)`."""
