import pytest


@pytest.fixture(scope="module", autouse=True)
def without_needless_work():
    """No test looks at a chart's margins or points, and few homes need few validation episodes."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("matplotlib.layout_engine.ConstrainedLayoutEngine.execute", lambda *_: None)
        patch.setattr("sklearn.manifold.TSNE.fit_transform", lambda _, points: points[:, :2])
        patch.setattr("meterax.meta.coldstart.task._VALIDATION_EPISODES", 64)
        yield
