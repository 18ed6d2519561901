"""`make mutants`: break the solver in a copy, in one way after another. The test named for each way has to fail."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import pytest

from tests.support import ROOT


class Mutant(NamedTuple):
    """One wrong edit to a file in kextd/solver, and the test in tests/solver that has to notice it."""

    fault: str
    file: str
    right: str
    wrong: str
    test: str


MUTANTS = [
    Mutant(
        "a merge ignores the share's cover",
        "reserve.py",
        "        if other and other.state.y:\n",
        "        if False:\n",
        "test_a_merge_pays_for_what_each_share_let_go",
    ),
    Mutant(
        "ghosts are left out of the bound",
        "sieve.py",
        "with_ghosts=True",
        "with_ghosts=False",
        "test_ghosts_count_in_the_bound",
    ),
    Mutant(
        "the cover pays nothing",
        "cover.py",
        "if short <= 0:",
        "if True:",
        "test_the_cover_pays_for_every_element_that_was_let_go",
    ),
    Mutant(
        "a thinning pays nothing",
        "thinning.py",
        "self._pay(gone)",
        "pass",
        "test_the_cover_pays_for_every_element_that_was_let_go",
    ),
    Mutant("K never grows", "sieve.py", "self.begin_again(ell)", "pass", "test_the_guarantee_grows_with_k"),
    Mutant(
        "no lots are drawn",
        "finish/diving.py",
        "tied = (",
        "tied = False and (",
        "test_a_dive_draws_tied_elements_by_lot",
    ),
    Mutant(
        "folded rows go unpaid",
        "cover.py",
        "self.constant += table.pop(row) * rule.room(row)",
        "table.pop(row)",
        "test_rows_that_are_folded_away_are_paid_outright",
    ),
    Mutant(
        "the screen's floors are four times too high",
        "screen.py",
        "map(self.floors.get, keys, repeat(0.0))",
        "[4 * self.floors.get(key, 0.0) for key in keys]",
        "test_the_floors_of_the_screen_pass_over_nothing_that_an_offer_would_take",
    ),
    Mutant(
        "lapsed prices are forgotten",
        "cover.py",
        "if not self.lapsed:",
        "if True:",
        "test_prices_that_lapsed_still_pay_for_what_was_let_go_in_their_time",
    ),
    Mutant(
        "a knapsack's bound leaves out the states that were dropped",
        "finish/knapsack.py",
        "given_up = max(given_up, hopeful[width][0])",
        "pass",
        "test_one_budget_certifies_99_percent_however_few_states_are_carried",
    ),
    Mutant(
        "the LP's bound trusts its prices to pay for every element",
        "matrix.py",
        " + np.maximum(w - self.cost(y), 0).sum()",
        "",
        "test_a_library_that_lies_cannot_make_a_bound_false",
    ),
    Mutant(
        "a flow is taken to be the heaviest",
        "finish/flows.py",
        "paying = reduced > 0",
        "paying = flow > 0",
        "test_a_library_that_lies_cannot_make_a_bound_false",
    ),
]


def run_tests(copy: Path, names: list[str]) -> int:
    command = [sys.executable, "-B", "-m", "pytest", "-qx", "tests/solver", "-k", " or ".join(names)]
    return subprocess.run(command, cwd=copy, capture_output=True).returncode


def is_caught(copy: Path, mutant: Mutant) -> bool:
    file = copy / "kextd" / "solver" / mutant.file
    source = file.read_text()
    if source.count(mutant.right) != 1:
        sys.exit(f"{mutant.file} no longer has {mutant.right!r} just once: update the mutant")
    file.write_text(source.replace(mutant.right, mutant.wrong))
    status = run_tests(copy, [mutant.test])
    file.write_text(source)
    return status == pytest.ExitCode.TESTS_FAILED


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder)
        for name in "kextd", "tests":
            shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
        shutil.copy(ROOT / "pyproject.toml", copy)
        if run_tests(copy, [mutant.test for mutant in MUTANTS]) != pytest.ExitCode.OK:
            sys.exit("the tests fail before anything is broken")
        survivors = 0
        for mutant in MUTANTS:
            caught = is_caught(copy, mutant)
            survivors += not caught
            print("caught  " if caught else "SURVIVED", f"{mutant.fault}: {mutant.test}", flush=True)
    sys.exit(1 if survivors else 0)


if __name__ == "__main__":
    main()
