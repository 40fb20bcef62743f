"""The configuration and the jobs that tie the method packages together."""
