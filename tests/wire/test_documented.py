"""The page on translation keeps up with the code."""

import re
from pathlib import Path

from tollhouse.wire.profile import Profile
from tollhouse.wire.screening import SHARED_BETAS, SHARED_EMBEDDING_FIELDS, SHARED_FIELDS
from tollhouse.wire.survey import CALLER_TOOLS

PAGE = Path(__file__).parents[2].joinpath("docs/translation.md").read_text()


def names_in(heading, column):
    section = PAGE.partition(f"## {heading}\n")[2].partition("\n## ")[0]
    cells = [line.split("|")[column] for line in section.splitlines() if line.startswith("|")]
    return set(re.findall("`(.+?)`", "".join(cells)))


def test_every_profile_field_is_explained():
    assert names_in("Model profiles", 1) == set(Profile.__struct_fields__)


def test_the_lists_for_platform_keys_are_the_codes():
    assert names_in("Platform keys", 2) == SHARED_BETAS.union(
        CALLER_TOOLS, SHARED_EMBEDDING_FIELDS, *SHARED_FIELDS.values()
    )
