import pytest

from afdmkit.engine._registry import registry

pytest.importorskip("tornado", reason="the editor extra is not installed")


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    # Loose plugins must not leak into other tests.
    registry.cache_clear()


@pytest.fixture
def server(tmp_path):
    from editor_driver import serving

    with serving(tmp_path) as started:
        yield started
