import os

import pytest

import petrijax as pj
from tests.formats.shop import entry, rates


@pytest.mark.parametrize("name", pj.example_names())
def test_saved_example_loads_as_it_was(name, tmp_path):
    net = pj.example(name)
    pj.save(net, tmp_path / "net.toml")
    loaded = pj.load(tmp_path / "net.toml")
    assert loaded.declaration == net.declaration
    assert loaded.params == net.params
    assert loaded.rates.tolist() == net.rates.tolist()


def test_odd_names_and_changed_rates_are_saved(tmp_path):
    net = pj.Net(
        about='a "quoted"\nline \\',
        parameters={"1 k": 2},
        places={'tank "A"': 2, "if": 0},
        transitions={
            "a.b": {"arcs": '`tank "A"` -> `if`', "rate": "`1 k`"},
            "back": {"arcs": "`if` ->", "hazard": "`if` + 1"},
        },
    ).with_rates([0.25, 3])
    pj.save(net, tmp_path / "net.toml")
    loaded = pj.load(tmp_path / "net.toml")
    assert (loaded.names, loaded.about) == (net.names, net.about)
    assert loaded.compile().at(net.marking + 1).rates().tolist() == [0.75, 6]


def test_mass_action_is_read_as_a_hazard():
    def net(arcs):
        entries = {"T": {"arcs": arcs, "mass_action": "k"}}
        return pj.Net(parameters={"k": 2}, places={"A": 5, "B": 3}, transitions=entries)

    assert rates(net("A + B + 2 A -> B")) == pytest.approx([2 * 10 * 3])
    assert entry(net("-> B"), "T") == {"arcs": "-> B", "hazard": "k"}
    with pytest.raises(pj.ModelError, match=r"transition 'T': mass action needs.*that of 'A' is k"):
        net("k*A + A -> B")


def test_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    path = tmp_path / "net.toml"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(pj.ModelError, match="No space left"):
        pj.save(pj.example("julvez"), path)
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]
