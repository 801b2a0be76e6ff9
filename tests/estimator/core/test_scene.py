from hwsync.estimator.core.scene import Scene
from tests.support import equations as eq
from tests.support import estimates as es


def test_a_shared_scene_follows_a_change_of_its_setup():
    setup = es.setup_of(eq.reference_nodes())
    scene = Scene.shared(setup)
    assert Scene.shared(es.setup_of(eq.reference_nodes())) is scene
    setup.apertures["B2"] = setup.apertures["A1"].model_copy(update={"position_m": (1.0, 2.0, 0.5)})
    assert Scene.shared(setup).given.position_m[1].tolist() == [1.0, 2.0, 0.5]
