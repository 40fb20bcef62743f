"""Run folders, resuming, the manifest, progress and parallel tasks."""
