"""A table's changes through the shard loop: what is chosen is never a row's old version."""

import json

import pytest

import kextd
from kextd import config
from kextd.codecs.options import InputOptions
from kextd.problem.problem import Problem
from tests.support.deployment import Deployment

END = kextd.marker("end")
MINUTE = {"size": "1m", "time": "t"}
SEATS = Problem(id="id", constraints=[kextd.Capacity(fields=["room"], limit_field="seats")])


def table(problem=SEATS, **more):
    return Deployment(problem, partitions=1, input=InputOptions(envelope="debezium"), **more)


def row(id, **more):
    return {"op": "u", "before": None, "after": {"id": id, "weight": 1, "room": "a", "seats": 9, "t": 100} | more}


def chosen(deployment):
    return [element.id for solution in deployment.write(END).finish() for element in solution.elements]


@pytest.mark.parametrize(("window", "update"), [(None, {"seats": 5}), (MINUTE, {"seats": None})])
def test_an_update_that_is_rejected_withdraws_its_row(window, update):
    deployment = table(window=window).write(row(1), row(2), row(1, **update))
    assert chosen(deployment) == ["2"]
    assert ["seats" in letter["kextd.reason"] for letter in deployment.dead_letters] == [True]


def test_an_old_version_that_is_delivered_late_leaves_the_newer_one_alone():
    deployment = table(window=MINUTE).write(row(1), row(1, t=1))
    assert chosen(deployment) == ["1"]
    assert ["is late" in letter["kextd.reason"] for letter in deployment.dead_letters] == [True]


@pytest.mark.parametrize("window", [None, MINUTE])
@pytest.mark.parametrize("withdraw_by", [None, "room"])
def test_an_update_that_cancels_a_row_and_moves_it_to_another_stream_withdraws_it(window, withdraw_by):
    stated = {"stream": "s", "where": "not gone", "withdraw_when": "gone", "withdraw_by": withdraw_by}
    deployment = table(SEATS.model_copy(update=stated), window=window)
    deployment.write(row(1, s="default"), row(2, s="default"), row(1, s="elsewhere", gone=True))
    assert chosen(deployment) == ["2"]


def test_with_a_filter_and_limits_that_last_it_has_to_be_said_what_cancels_a_row():
    problem = {"id": "id", "where": "open", "constraints": [kextd.Count(limit=1, lasts="1h")]}
    with pytest.raises(kextd.KextdError, match=r'withdraw_when is required.*or "false"'):
        config.from_mapping({"input": {"envelope": "debezium"}, "problem": problem})
    assert config.from_mapping({"input": {"envelope": "debezium"}, "problem": problem | {"withdraw_when": "false"}})


@pytest.mark.parametrize("wrapped", [False, True])
def test_a_tombstone_withdraws_its_row_if_compaction_has_taken_the_delete(wrapped):
    key = {"id": 1}
    schema = {"type": "struct", "fields": [{"field": "id", "type": "int32", "optional": False}]}
    key = json.dumps({"schema": schema, "payload": key} if wrapped else key).encode()
    deployment = table().write(row(1), row(2)).write(None, None, key=key)
    assert (chosen(deployment), deployment.dead_letters, deployment.warnings()) == (["2"], [], [])


@pytest.mark.parametrize("key", [b'{"customer": 1}', b"1", b"\xff"])
def test_a_tombstone_whose_key_is_not_the_id_withdraws_nothing_and_gets_a_warning(key):
    deployment = table().write(row(1)).write(None, key=key)
    assert chosen(deployment) == ["1"]
    assert ["tombstone" in warning for warning in deployment.warnings()] == [True]
