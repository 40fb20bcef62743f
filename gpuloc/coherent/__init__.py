"""The coherent stack: signed waveforms, summed with the radiation patterns of a moment tensor.

At a point x and an origin time t, row r (one phase on one channel) is expected to hold

    y_r(t + T_r(x) + static_r) = sensitivity_r · gain_r · G_r(x) · m + noise of unit variance,

where y is the channel whitened and correlated with the phase's wavelet, G is the radiation of the
elementary tensors, and m is the moment tensor. The score is the energy that the best m explains.

Read `whitening` (y), `array` (T and G), `stack` (the score on a grid), `fit` (off the grid) and
`detection`. `learning` finds the statics, gains and wavelets.
"""
