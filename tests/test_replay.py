"""`kextd.replay` takes events as `kextd solve` takes a file's rows."""

import kextd


def test_an_event_that_is_not_json_keeps_its_place():
    events = [{"weight": 1}, {"weight": "heavy"}, {"weight": object()}, {"weight": 4}]
    errors = []
    (solution,) = kextd.replay({"problem": {"constraints": [kextd.Count(limit=9)]}}, events, on_rejected=errors.append)
    assert {element.id: element.weight for element in solution.elements} == {"1": 1, "4": 4}
    assert [error.field for error in errors] == ["weight", ""]
    assert "cannot be written as JSON" in errors[1].reason
    assert solution.stats.rejected == 2
