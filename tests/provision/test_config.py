import re
from dataclasses import fields
from pathlib import Path

import pytest

from qrecon.provision.template import render_config
from qrecon_common.base.errors import InputError
from qrecon_common.config.loading import SECTIONS, load_config

MINIMAL = """version = 1
role = "bob"
[peer]
listen = "0.0.0.0:7000"
address = "alice:7000"
[local]
listen = "0.0.0.0:7001"
"""


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "config.toml").write_bytes(text.encode(encoding))
        return load_config(tmp_path)

    return load


def test_defaults_and_paths(load, tmp_path, monkeypatch):
    load(MINIMAL + '[tls]\nca = "/etc/lab.pem"\n[limits]\nidle_seconds = 5\nmax_key_bits = 1e6')
    monkeypatch.chdir(tmp_path)
    config = load_config(Path())
    assert (config.tls.ca, config.tls.key) == (Path("/etc/lab.pem"), tmp_path / "tls" / "node.key")
    assert (config.tls.name, config.tls.peer_name) == ("bob.qrecon", "alice.qrecon")
    assert (config.limits.idle_seconds, config.limits.max_key_bits) == (5.0, 1_000_000)
    assert (config.reconcile.qber_threshold, config.metrics.listen) == (0.11, "")
    assert config.local.address == "127.0.0.1:7001"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_however_it_was_saved(load, encoding):
    assert load(f"# Zürich\n{MINIMAL}".replace("\n", "\r\n").replace(" =", "\xa0="), encoding) == load(
        MINIMAL
    )


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ('[tls]\nca = "voilà.pem"', "cp1252"),
        ('[tls]\nca = "表示.pem"', "cp932"),
        ('[delivery]\napplications = { "zürich" = "vpn" }', "cp1252"),
    ],
)
def test_a_code_page_in_a_value_is_not_guessed(load, text, encoding):
    assert load(MINIMAL + text) != load(MINIMAL)
    with pytest.raises(InputError, match="as UTF-8"):
        load(MINIMAL + text, encoding)


def test_the_template_reads_back(load):
    config = load(MINIMAL + '[delivery]\napplications = { "vpn.lab" = "a\\"b" }')
    assert load(render_config(config)) == config


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (MINIMAL.replace("version = 1", ""), "version is missing"),
        (MINIMAL.replace("version = 1", "version = 99\nnovelty = 1"), "upgrade qrecon"),
        (MINIMAL.replace("version = 1", "version = true"), "version must be 1"),
        (MINIMAL.replace("version = 1", 'version = "1"'), "without quotes"),
        (MINIMAL.replace('"bob"', '"eve"'), 'role must be "alice" or "bob"'),
        (MINIMAL.replace('address = "alice:7000"', ""), "[peer] address is missing"),
        (MINIMAL.replace("alice:7000", "alice"), "[peer] address: 'alice' is not host:port"),
        (MINIMAL.replace("alice:7000", "0.0.0.0:7000"), "other node's host"),
        (MINIMAL.replace("7001", "70001"), "from 1 to 65535"),
        (MINIMAL + "[limit]", "did you mean limits?"),
        (MINIMAL + "threads = 2", "belongs under [reconcile]"),
        (MINIMAL + "[reconcile]\nqber_treshold = 0.1", "did you mean qber_threshold?"),
        (MINIMAL + "[reconcile]\nqber_threshold = 11", "qber_threshold must be above 0 and at most 0.5"),
        (MINIMAL + "[reconcile]\nleak_budget = nan", "leak_budget must be above 0"),
        (MINIMAL + "[reconcile]\nthreads = true", "threads must be a whole number"),
        (MINIMAL + "[reconcile]\nthreads = -1", "threads must be from 0"),
        (MINIMAL + '[tls]\nclient_names = "x"', "client_names must be a list"),
        (MINIMAL + '[tls]\nclient_names = ["alice.qrecon"]', "must not include peer_name"),
        (MINIMAL + '[tls]\npeer_name = "bob.qrecon"', "must differ"),
        (MINIMAL + "[delivery]\nenabled = true", "[delivery] listen is needed"),
        (MINIMAL + '[delivery.applications]\nvpn.lab = "x"', "quotes around names with dots"),
        (MINIMAL + "[log", "not valid TOML"),
    ],
)
def test_mistakes_name_the_file_and_the_key(load, text, expected):
    with pytest.raises(InputError, match=rf"config\.toml.*{re.escape(expected)}"):
        load(text)


def test_wrong_folder(tmp_path):
    with pytest.raises(InputError, match="does not exist; `qrecon init"):
        load_config(tmp_path / "absent")
    (tmp_path / "alice").mkdir()
    (tmp_path / "alice" / "config.toml").touch()
    with pytest.raises(InputError, match=r"did you mean .*alice"):
        load_config(tmp_path)


def test_every_setting_is_documented():
    page = (Path(__file__).parents[2] / "docs" / "configuration.md").read_text()
    for name, kind in SECTIONS.items():
        section = page.partition(f"### `[{name}]`")[2].partition("\n#")[0]
        assert set(re.findall(r"^\| `(\w+)`", section, re.MULTILINE)) == {each.name for each in fields(kind)}
