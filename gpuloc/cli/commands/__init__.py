"""A module a command, each with a click command named ``command``.

They import their workflow inside the function, so that ``gpuloc --help`` stays quick.
"""
