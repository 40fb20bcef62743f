"""gpuloc.toml: a module a section."""
