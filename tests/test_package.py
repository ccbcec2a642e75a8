import re
from pathlib import Path

from packaging.markers import Marker

ROOT = Path(__file__).parents[1]


def test_a_default_install_has_at_most_65_packages():
    pinned = re.findall(
        r"^([\w.-]+)==\S+(?: ; (.*))? \\$", (ROOT / "requirements/runtime.txt").read_text(), re.MULTILINE
    )
    here = [name for name, marker in pinned if not marker or Marker(marker).evaluate()]
    assert "uvicorn" in here
    assert len([*here, "tollhouse"]) <= 65
