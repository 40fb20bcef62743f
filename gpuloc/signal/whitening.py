from gpuloc.core.onsets import chance_ratio as chance_ratio
