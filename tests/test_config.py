from importlib import metadata

import pytest
from structlog.testing import capture_logs

from kextd import KextdError, config, suggestions
from kextd.kafka.clients import Clients
from kextd.settings import Section
from tests.support.rig import kextd

COUNT = '[[problem.constraints]]\ntype = "count"\nlimit = 1\n'


@pytest.fixture
def load(tmp_path):
    def settings(text, encoding="utf-8"):
        (path := tmp_path / "kextd.toml").write_bytes(text.encode(encoding))
        return config.load(path)

    return settings


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "problem: is required"),
        ("[problem", "not valid TOML"),
        (COUNT + "[kafak]", "kafak: unknown key; the nearest known one is 'kafka'"),
        (
            COUNT + "[kafka]\ninput_topik = 'a'",
            "kafka.input_topik: unknown key; the nearest known one is 'input_topic'",
        ),
        (COUNT + "limt = 2", "problem.constraints[1].count.limt: unknown key; the nearest known one is 'limit'"),
        ("weight = 'w'\n" + COUNT, "it belongs under [problem]"),
        (COUNT.replace("count", "cuont"), "is 'count'"),
        (COUNT.replace("1", "-1"), "limit: Input should be greater than or equal to 0"),
        (COUNT.replace("[[", "[").replace("]]", "]"), "two brackets"),
        (COUNT + "[solver]\nmode = 'fast'", "solver.mode: Input should be 'refined' or 'paper'"),
        (COUNT + "[kafka]\nsolution_topic = 'kextd.elements'", "must all differ"),
        (COUNT.replace("count", "budget") + "cost='c'\nmin_cost=2\nmax_cost=1", "min_cost is greater than max_cost"),
        ('[[problem.constraints]]\ntype="python"\nfactory="nowhere:f"\nk=1', "No module named 'nowhere'"),
        (
            COUNT + "[kafka.client]\n'isolation.level' = 'read_uncommitted'",
            "exactly-once needs it to be read_committed",
        ),
        (COUNT + "[kafka.client]\nenable.auto.commit = true", "enable.auto.commit is refused"),
        (COUNT + "[kafka.client]\n'request.required.acks' = 1", "exactly-once"),
        (COUNT + "[kafka.client]\n'transactional.id' = 'mine'", "transactional.id is refused"),
        (COUNT + "[kafka.client]\n'no.such' = 1", 'No such configuration property: "no.such"'),
        (COUNT + "[kafka.client]\n'sasl.password' = ['hunter2']", "kafka.client.sasl.password"),
        (COUNT + "[kafka.client_files]\n'sasl.password' = 'absent'", "cannot read sasl.password from absent"),
    ],
    ids=lambda value: value[-20:],
)
def test_a_mistake_is_named(load, text, message):
    with pytest.raises(KextdError) as raised:
        Clients(load(text).kafka).admin()
    assert message in str(raised.value)
    assert "hunter2" not in str(raised.value)


def test_the_environment_wins_and_keeps_secrets(load, monkeypatch):
    monkeypatch.setenv("KEXTD_SOLVER__MODE", "paper")
    monkeypatch.setenv("KEXTD_KAFKA__CLIENT__SASL_PASSWORD", "007")
    monkeypatch.setenv("KEXTD_PORT", "tcp://set-by-kubernetes")
    settings = load(
        COUNT + "[solver]\nmode = 'refined'\nreserve = 2\n[kafka.client]\n'sasl.password' = 'old'\n'linger.ms' = 1"
    )
    assert (settings.solver.mode, settings.solver.reserve) == ("paper", 2)
    assert Clients(settings.kafka).properties == {"sasl.password": "007", "linger.ms": "1"}
    assert "007" not in repr(settings)


def test_the_environment_alone_is_enough(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("KEXTD_PROBLEM__CONSTRAINTS", '[{"type": "acyclic", "fields": ["a", "b"]}]')
    assert config.load().problem.k() == 1
    monkeypatch.setenv("KEXTD_SOLVRE__MODE", "paper")
    with pytest.raises(KextdError, match=r"KEXTD_SOLVRE__MODE.*'solver'"):
        config.load()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows(load, encoding):
    assert load(COUNT.replace("\n", "\r\n"), encoding) == load(COUNT)


def test_a_fingerprint_follows_meaning_and_not_spelling(load):
    budget = COUNT.replace("count", "budget") + "cost='c'\nmin_cost=1\nmax_cost=10"
    spellings = budget, budget.replace("=10", "=10.0"), "[problem]\nweight='weight'\n" + budget
    assert len({load(text).problem.fingerprint() for text in spellings}) == 1
    assert load(budget + "0").problem.fingerprint() != load(budget).problem.fingerprint()


@pytest.mark.parametrize(
    ("name", "meant"),
    [
        ("KEXTD_KAFKA_GROUP", "KEXTD_KAFKA__GROUP"),
        ("kextd_kafka_bootstrap_server", "KEXTD_KAFKA__BOOTSTRAP_SERVERS"),
        ("KEXTD_KAFKA_CLIENT_SASL_PASSWORD", "KEXTD_KAFKA__CLIENT__SASL_PASSWORD"),
        ("KEXTD_INPUT_TOPIC", "KEXTD_KAFKA__INPUT_TOPIC"),
        ("KEXT_KAFKA__GROUP", "KEXTD_KAFKA__GROUP"),
        *((name, None) for name in ("KEXTD_PORT", "KEXTD_SERVICE_HOST", "KEXTD_CONFIG", "KEXTD_KAFKA__GROUP")),
    ],
)
def test_a_variable_that_narrowly_misses_gets_a_warning(load, monkeypatch, name, meant):
    monkeypatch.setenv(name, "hunter2")
    with capture_logs() as logged:
        load(COUNT)
    assert [line["did_you_mean"] for line in logged] == ([meant] if meant else [])
    assert "hunter2" not in str(logged)


def test_suggestions_reach_into_nested_and_optional_sections():
    class Inner(Section):
        url: str

    class Outer(Section):
        inner: Inner | None = None
        named: dict[str, Inner]

    class Root(Section):
        outer: Outer | None = None

    assert "'url'" in suggestions.for_key(Root, ("outer", "inner", "ulr"))
    assert "'url'" in suggestions.for_key(Root, ("outer", "named", "mine", "ulr"))
    assert "'inner'" in suggestions.for_key(Root, ("outer", "iner"))
    assert "belongs under [outer.inner]" in suggestions.for_key(Root, ("outer", "url"))
    assert suggestions.for_variable(Root, "KEXTD_OUTER_INNER_URL") == "KEXTD_OUTER__INNER__URL"


def test_the_version():
    assert kextd("--version").stdout == f"kextd {metadata.version('kextd')}\n"
