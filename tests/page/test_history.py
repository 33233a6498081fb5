"""The numbers behind the plots, and where the page listens."""

from types import SimpleNamespace

import pytest

from deployment.project import read_services
from harness.released import unpack_folders
from qrecon import InputError
from qrecon.formats import ledgers
from qrecon.provision import init_link
from qrecon_common.config.loading import load_config
from qrecon_common.service.status_page.timeline import ROWS_PER_READ, Timeline
from qrecon_common.store import Store
from qrecon_common.store.tables.history import Summary
from qrecon_common.v1.report_pb2 import Report


def timeline_of(store, seconds, reads):
    def read(action):
        reads.append(action)
        return action(store)

    return Timeline(SimpleNamespace(read=read), seconds)


def test_a_steady_link_plots_its_true_rate_and_is_read_only_once():
    store, reads, count = Store(None, "bob"), [], 3 * ROWS_PER_READ
    for number in range(count):
        block = Summary(7.0 * number, qber=0.02, qber_basis_0=0.02, secret_bits=700, pool_keys=count - number)
        store.blocks.keep_summary(number, block)
    timeline = timeline_of(store, 86_400, reads)
    columns = timeline.curves(7.0 * count)
    assert columns["rate"][2:] == pytest.approx([100] * (len(columns["time"]) - 2))
    assert columns["qber_basis_0"] == pytest.approx([2] * len(columns["time"]))
    assert (set(columns["qber"]), columns["pool_keys"][-1], len(reads)) == ({None}, 1, 4)
    assert timeline.curves(7.0 * count) == columns
    assert len(reads) == 5
    for number, ended_at in enumerate((79_000.0, 80_000.0), count):
        store.blocks.keep_summary(number, Summary(ended_at, secret_bits=5000))
    later = timeline.curves(80_000.0)
    assert later["rate"][-3:] == [None, None, 5]
    assert later == timeline_of(store, 86_400, []).curves(80_000.0)


def test_the_releases_reports_become_history(tmp_path):
    with unpack_folders(tmp_path):
        store = Store(tmp_path / "bob", "bob")
        ended = [block for block in store.blocks.after(0, 1000) if block.ended]
        reports = [Report.FromString(store.blocks.report(block)) for block in ended]
        store.database.close()
    assert any(report.efficiency for report in reports)
    for block, report in zip(ended, reports, strict=True):
        assert block.summary.ended_at >= block.submitted_at
        assert (block.summary.qber or 0, block.summary.efficiency or 0) == (
            report.qber_measured,
            report.efficiency,
        )
        assert (block.summary.secret_bits or 0) == report.amplification.secret_bits


@pytest.mark.parametrize(
    ("options", "listens"),
    [
        ({"base_port": 7000}, ["127.0.0.1:8000", "127.0.0.1:8001"]),
        ({"base_port": 65528}, ["", ""]),
        ({"ports": range(1, 9)}, ["", ""]),
    ],
)
def test_a_new_link_has_pages_if_it_has_ports_for_them(tmp_path, options, listens):
    assert [load_config(each).page.listen for each in init_link(tmp_path, pool_keys=1, **options)] == listens


def test_the_page_keeps_to_loopback(tmp_path):
    with pytest.raises(InputError, match="must be on loopback"):
        init_link(tmp_path, pool_keys=1, settings={"page": {"listen": "0.0.0.0:8050"}})
    published = [port for service in read_services().values() for port in service.get("ports", ())]
    assert published == ["127.0.0.1:8051:8050", "127.0.0.1:8052:8050"]


@pytest.mark.parametrize(("row", "name"), [("a,noon,0.1", "ended_at"), ("a,2026-01-01,inf", "qber")])
def test_a_damaged_figure_is_named(tmp_path, row, name):
    (tmp_path / "export").write_text(f"key_id,ended_at,qber\n{row}\n")
    with pytest.raises(InputError, match=f"the {name} of entry 1"):
        ledgers.read_figures(tmp_path / "export")
