"""From a configuration to loaded inputs: network, waveforms, search volume, travel times."""
