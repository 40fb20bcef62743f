"""The steps of the model in NumPy, which define them."""

from gpuloc.backends.numpy import arrivals, fit, onsets, peaks, stretches


class NumpyModel:
    find_peaks = staticmethod(peaks.find_peaks)
    return_periods = staticmethod(peaks.return_periods)
    stacked_rows = staticmethod(peaks.stacked_rows)
    subtract = staticmethod(peaks.subtract)
    fit = staticmethod(fit.fit)
    time_onsets = staticmethod(onsets.time_onsets)
    filter_stretches = staticmethod(stretches.filter_stretches)
    weigher = staticmethod(arrivals.weigher)
    fit_errors = staticmethod(arrivals.fit_errors)
