"""Secrets by their place and their look, and the code and names that only resemble them."""

import json
from pathlib import Path

import pytest

from bpop.privacy.redact import MASK, Redactor
from bpop.privacy.sensitive import random_parts

VALUES = json.loads((Path(__file__).parents[2] / "cases" / "secrets.json").read_text("utf-8"))
DRAWN = "FAKE" + "q7Zk2XwP9fLm"


@pytest.mark.parametrize("value", VALUES["secrets"], ids=lambda value: str(value)[:30])
def test_a_secret_is_masked_there_and_wherever_it_recurs(value):
    redact = Redactor()
    filled = json.loads(json.dumps(value, ensure_ascii=False).replace("§", DRAWN))
    assert DRAWN not in json.dumps(redact(filled))
    assert redact(f"refused {DRAWN}") == f"refused {MASK}"


@pytest.mark.parametrize("value", VALUES["harmless"], ids=lambda value: str(value)[:30])
def test_code_types_and_names_of_secrets_are_left(value):
    assert Redactor()(value) == value


@pytest.mark.parametrize(
    ("value", "secret"),
    [
        ("aws configure set aws_secret_access_key abc12", "abc12"),
        ("aws configure set aws_session_token plainword", "plainword"),
        ("https://maps.example/geo?key=k9x2a1&q=Oslo", "k9x2a1"),
        ("PGPASSWORD=swordfish psql", "swordfish"),
        (["deploy", "--password", "my-secret"], "my-secret"),
        (["mysql", "-u", "root", "-psecret"], "-psecret"),
    ],
)
def test_a_short_or_plain_secret_is_known_by_its_place(value, secret):
    assert secret not in json.dumps(Redactor()(value))


@pytest.mark.parametrize(
    ("value", "word"),
    [
        ("db:\n  password: swordfish\n", "swordfish"),
        ("POSTGRES_PASSWORD=postgres", "postgres"),
        ("postgres://user:password@db/shop", "password"),
        ("ACCESS_KEY = 'aws_access_key'", "aws_access_key"),
        ({"secrets": ["shop-db"]}, "shop-db"),
        ({"SecretList": [{"Name": "shop-db", "Description": "For the shop"}]}, "shop-db"),
        ({"password": {"type": "text", "description": "Your password"}}, "Your password"),
    ],
)
def test_what_may_be_a_name_is_masked_in_its_place_and_nowhere_else(value, word):
    redact = Redactor()
    assert MASK in json.dumps(redact(value))
    assert redact(f"open {word} now") == f"open {word} now"


def test_prose_about_authorization_masks_nothing():
    text = "The authorization server changed, and the Authorization header should go."
    assert Redactor()(text) == text


@pytest.mark.parametrize(
    "part",
    [
        DRAWN,
        "b91d26ab4a829a95249f512c17b8ed41",
        "3f2b8c1e-9a4d-4e7b-b1c2-0d9e8f7a6b5c",
        "tk_x8Qw-3Zr_LmP0aV7c",
        "K7QX-92MD-4HTB-ZP3W",
        "x7$Kp!2qZ#",
        "qzxkvwjhtrbnmgfd",
        "dGhpc0lzQVNlY3JldEtleTEyMw==",
    ],
)
def test_random_parts_are_found_within_a_literal(part):
    assert random_parts(f"run --with '{part}' /srv/app {part}") == [part]


@pytest.mark.parametrize(
    "text",
    [
        "Internationalization of the quarterly reports!",
        "/usr/lib/x86_64-linux-gnu/python3.11/site-packages",
        "2026-03-02T10:00:00.000Z 20260302T100000Z 1772445600000",
        "v1.4.2-rc1+build20260302",
        "claude-3-5-sonnet-20241022 Qwen2.5-72B-Instruct Mixtral-8x7B-Instruct-v0.1",
        "ap-southeast-2 cn-hangzhou-h ecs.g7.2xlarge g4dn.12xlarge",
        "DescribeDBClusterSnapshots getElementsByTagName AmazonS3ReadOnlyAccess",
        "TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256",
        "ami-0abcdef1234567890 subnet-1a2b3c4d",
        "app@sha256:9f86d081884c7d659a2feaa0c55ad015a3bf4f1b2b0b822cd15d6c15b0f00a08",
        "ann.lee1984@example.com #W2378156 INV-2026-000123",
    ],
)
def test_what_people_write_has_no_random_part(text):
    assert random_parts(text) == []
