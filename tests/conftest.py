import os

import pytest
from hypothesis import HealthCheck, settings

from tests.support import brokers, released
from tests.support.rig import Rig

quick = settings(derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck))
settings.register_profile("quick", quick, max_examples=100)
settings.register_profile("thorough", quick, max_examples=5000, derandomize=False)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if {"servers", "new_rig", "registry", "cluster"} & set(item.fixturenames):
            item.add_marker("server")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """A test that runs an earlier release needs its commit. The fixtures of each format are tested without."""
    try:
        return (yield)
    except released.NoHistory as error:
        pytest.skip(str(error))


@pytest.fixture(autouse=True)
def no_settings_from_the_shell(monkeypatch):
    for name in list(os.environ):
        if name.startswith("KEXTD_"):
            monkeypatch.delenv(name)


@pytest.fixture(autouse=True, scope="session")
def forks_in_quick_tests(request):
    is_quick = not any(item.get_closest_marker("slow") for item in request.session.items)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("tests.support.rig.MAY_FORK", is_quick)
        yield


@pytest.fixture(scope="session")
def servers():
    """The address of a real Apache Kafka. With none to be had, tests fail: they never skip."""
    with brokers.any_broker() as address:
        yield address


@pytest.fixture
def new_rig(request, tmp_path):
    """Makes rigs, and at the end kills their daemons. One that was running and has logged an error fails the test."""
    rigs = []

    def make(*args, on=None, **settings):
        # Short timers, so that tests do not sit and wait. `make bench` measures the defaults.
        settings = {"checkpoint__interval_seconds": 0.3} | settings
        if settings.get("kafka__client__group_protocol") != "consumer":
            settings.setdefault(
                "kafka__client__session_timeout_ms", 6000 if brokers.ENVIRONMENT in os.environ else 3000
            )
        (folder := tmp_path / str(len(rigs))).mkdir()
        rigs.append(Rig(on or request.getfixturevalue("servers"), folder, *args, **settings))
        return rigs[-1]

    yield make
    running = [daemon for rig in rigs for daemon in rig.daemons if daemon.process.poll() is None]
    for rig in rigs:
        rig.__exit__()
    assert not [line for daemon in running for line in daemon.logged() if line["level"] == "error"]


@pytest.fixture
def rig(new_rig):
    return new_rig()
