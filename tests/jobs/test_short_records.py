import obspy

import gpuloc
from tests.small_project import write_project


def test_a_scan_says_when_its_records_are_too_short_to_detect_in(tmp_path):
    stream = obspy.read(write_project(tmp_path) / "records.mseed")
    for length_s, is_short in (0.3, True), (3, False):
        cut = stream.slice(obspy.UTCDateTime(9), obspy.UTCDateTime(9 + length_s))
        warnings = gpuloc.scan(tmp_path / "gpuloc.toml", waveforms=cut, threads=1).warnings
        assert any("too short to detect in" in warning for warning in warnings) == is_short
