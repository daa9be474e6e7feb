import json
from pathlib import Path
from urllib.parse import quote

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bpop.privacy.redact import MASK, Redactor, personal_kind

CASES = Path(__file__).parents[2] / "cases" / "runs"
SECRET = "Fak3" + "FakeFake0"  # in parts, here and below, so that no scanner takes them for real


@pytest.mark.parametrize(
    "value",
    [
        *(
            text.replace("%", SECRET)
            for text in (
                "PGPASSWORD=% psql",
                "export API_KEY='a % b'",
                'deploy --client-secret "%"',
                "deploy --token=%",
                "mysql -u root -p% shop",
                "sshpass -p % ssh host",
                "docker login -u ann -p %",
                "echo % | docker login --password-stdin",
                "aws configure set aws_secret_access_key %%",
                "curl --user ann:% host",
                "curl -H 'X-Api-Key: %' host",
                "curl -H 'Cookie: theme=dark; sid=%' host",
                "Authorization: Basic %",
                "postgres://ann:%@db/shop",
                "https://files.example/a?sig=%&v=1",
                "Server=db;Password=%;",
                "Login(user='ann', password='%')",
                "{'auth_token': b'%'}",
                'curl -d "{\\"password\\": \\"%\\"}"',
                'sent {"password": "a\\"b%"} twice',
                "CREATE USER ann IDENTIFIED BY '%'",
                "-----BEGIN " + "PRIVATE KEY-----\n%\n-----END PRIVATE KEY-----",
                *(
                    prefix + "%%%"
                    for prefix in ("sk-", "ghp_", "glpat-", "xoxb-", "sk_live_", "hf_")
                ),
                "eyJ" + "%.eyJ%.%",
            )
        ),
        {"argv": ["deploy", "--password", SECRET]},
        {"headers": [["X-Auth-Token", SECRET]]},
        {"env": [{"name": "DB_PASSWORD", "value": SECRET}]},
        {"cookies": {"sid": SECRET}},
        {"Plaintext": SECRET},
        [f"Use at-{SECRET} now", {"Authorization": f"Bearer at-{SECRET}"}],
        {"password": SECRET, "sessions": {SECRET: 1}},
        json.dumps({"token": SECRET}),
    ],
)
def test_a_secret_is_found(value):
    assert SECRET not in json.dumps(Redactor()(value))


@pytest.mark.parametrize(
    "value",
    [
        {"token": "ETH", "auth": "none", "secretary": "Ann Lee", "note": "Bought ETH"},
        {"NextToken": "a1b2c3d4e5", "ClientRequestToken": "a1b2c3d4e5", "max_tokens": 4096},
        {"SecretId": "prod/db", "password_policy": "strict", "plain_text": "hello", "pin": 13},
        "mkdir -p build && ssh -p 2222 host",
        'curl -H "Authorization: Bearer $TOKEN" --password-stdin host',
        "PWD=/srv/shop swap?token=USDC",
        "Wrong password: try again. The bearer of this token may pass.",
    ],
)
def test_what_is_harmless_is_left(value):
    assert Redactor()(value) == value


def test_marks_overrule_the_name():
    redact = Redactor(marks={"SeedPhrase": True, "token": False})
    found = redact(
        {"seed_phrase": "tall green tree", "token": "0xA0b8", "cmd": "x --seed-phrase abc"}
    )
    assert found == {"seed_phrase": MASK, "token": "0xA0b8", "cmd": f"x --seed-phrase {MASK}"}


@given(st.text(st.characters(codec="utf-8"), max_size=12), st.sampled_from([0, 300]))
def test_a_known_secret_is_masked_however_it_is_escaped(tail, others):
    secret = SECRET + tail
    redact = Redactor([secret, *(f"{n:03}-other" for n in range(others))])
    for spell in (
        str,
        repr,
        ascii,
        json.dumps,
        lambda s: quote(s, safe=""),
        lambda s: repr(s.encode()),
    ):
        assert SECRET not in redact(f"failed: {spell(secret)}")


@pytest.mark.parametrize(
    ("name", "value", "kind"),
    [
        ("body", "Write to ann@example.org.", "e-mail address"),
        ("contact", {"numbers": ["+44 20 7946 0000"]}, "phone number"),
        ("phone_number", "5550100123", "phone number"),
        ("payment", "4111 1111 1111 1111", "card number"),
        ("cvv", 123, "card security code"),
        ("dateOfBirth", "1990-01-01", "birth date"),
        ("order", "4111111111111112", None),
        ("date", "1990-01-01", None),
        ("remote", "git@example.org:shop.git", None),
        ("phone", "Pixel 9", None),
    ],
)
def test_personal_data(name, value, kind):
    assert personal_kind(name, value) == kind


def test_harmless_words_stay_constants(cli):
    log = CASES / "over-masking" / "logs.jsonl"
    ended = cli("infer", log, "--iterations", 2_000, "--chains", 2, "--json")
    sources = [source for own in ended.json["inputs"].values() for source in own.values()]
    values = {source.get("value") for source in sources}
    assert values == {"ETH", "none", "Ann Lee", "Bought ETH today"}


def test_flags_mark_and_unmark_a_field(cli, tmp_path):
    call = {"action": "swap", "params": {"token": "0xA0b86991", "seed": "tall green tree"}}
    (tmp_path / "log").write_text(f"{json.dumps([call])}\n" * 4)
    ended = cli("infer", "log", "--secret", "seed", "--not-secret", "token", "--json")
    assert ended.json["inputs"]["swap"]["token"]["value"] == "0xA0b86991"
    assert "green" not in ended.out + ended.err
    assert cli("infer", "log", "--secret", "seed", "--not-secret", "seed").code == 2


def test_a_password_in_an_error_or_as_a_key_is_masked(cli, tmp_path):
    case = CASES / "secret-in-error"
    backend = f"python:{case / 'tools.py'}"
    ended = cli(
        "run", case / "plan.json", "--backend", backend, "--set", "password=FAKE\\é1234", "--json"
    )
    assert f"login failed: '{MASK}'" in ended.json["error"]
    (journal,) = tmp_path.rglob("journal.jsonl")
    assert "FAKE" not in ended.out + ended.err + journal.read_text()
