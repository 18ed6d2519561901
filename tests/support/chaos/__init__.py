"""Seeded traffic, seeded faults, and a checker that reads the outcome independently."""

import pytest

pytest.register_assert_rewrite(f"{__name__}.checker")
