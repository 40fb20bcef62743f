import gpuloc
from tests.realtime import scene
from tests.streams import as_stream


def test_live_says_that_it_does_not_stack_coherently(tmp_path, caplog):
    sources = scene.SOURCES[:1]
    as_stream(scene.segments(sources, 35)).write(tmp_path / "records.mseed")
    config = scene.write_project(tmp_path, '[imaging]\ncondition = "coherent"')
    scene.assert_found(gpuloc.live(config, replay=True, speed=0, threads=1).events, sources)
    assert caplog.text.count("live has no coherent stack") == 1
