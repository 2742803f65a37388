import os
import shutil
import signal
import tempfile
from datetime import datetime

import laspy.header
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from dualreg_cy._kernels import simd
from dualreg_cy.io.las import convert
from dualreg_cy.simulation.scanner import Scanner
from dualreg_cy.simulation.targets import TargetSite
from dualreg_cy.simulation.town import town
from prefect_dualreg.demo import NO_TELEMETRY
from synthetic.surveys import write_survey

# Before Prefect is imported. Tests must never reach a developer's own server, profile or cache.
_home = tempfile.TemporaryDirectory(prefix="dualreg-tests-", ignore_cleanup_errors=True)
for name in [name for name in os.environ if name.startswith("PREFECT_")]:
    del os.environ[name]
os.environ.update(NO_TELEMETRY, PREFECT_HOME=_home.name, XDG_CACHE_HOME=_home.name, PROJ_NETWORK="OFF")

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=30, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


class FixedDay(datetime):
    """A new LAS header holds its day, and scans are ordered by checksum. So each day would test another order."""

    @classmethod
    def now(cls, tz=None):
        return cls(2026, 12, 24, tzinfo=tz)

    today = now


laspy.header.date = convert.datetime = FixedDay


@pytest.fixture
def ctrl_c():
    """A background job starts with it ignored, and so would the processes that it starts."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture(params=simd.available())
def each_instruction_set(request):
    simd.use(request.param)
    yield
    simd.use(simd.available()[-1])


@pytest.fixture(scope="session")
def town_pair():
    """Source, target and the true transform."""
    scene, poses = town(2, seed=3)
    target, source = (Scanner(100_000).scan(scene, pose, seed) for seed, pose in enumerate(poses))
    return source, target, np.linalg.inv(poses[0]) @ poses[1]


@pytest.fixture(scope="session")
def survey(tmp_path_factory):
    """Five LAZ files and their true poses. Tests must copy them before changing them."""
    return write_survey(tmp_path_factory.mktemp("survey"), stations=5, rays=50_000)


@pytest.fixture
def page():
    """A real browser."""
    from playwright.sync_api import sync_playwright

    executable = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if executable is None:
        assert not os.environ.get("CI"), "CI must install Chromium"
        pytest.skip("no Chromium on the PATH")
    only_loopback = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=executable, args=[only_loopback])
        yield browser.new_page(viewport={"width": 1400, "height": 1000})
        browser.close()


@pytest.fixture(scope="session")
def target_site(tmp_path_factory):
    """The folder of four scans with spheres and checkerboards, their control lists and their truth."""
    folder = tmp_path_factory.mktemp("targets")
    TargetSite(stations=4, seed=2, rays=300_000, target_range_m=(3, 5)).write(folder)
    return folder
