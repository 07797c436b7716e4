from pathlib import Path

import pytest

REAL_DATA = Path(__file__).parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def real_data():
    """The folder of real forests and point clouds, which is not part of the project."""
    if not REAL_DATA.is_dir():
        pytest.skip("the real data are absent: ../shared/data is not beside the checkout")
    return REAL_DATA
