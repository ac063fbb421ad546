"""Programs written against a release keep working."""

from pathlib import Path

import pytest

import calframe
from released.interface import interface, names

RELEASED = Path(__file__).with_name("interface.txt").read_text("utf-8").splitlines()


def test_no_released_name_argument_key_or_flag_has_gone():
    assert sorted(set(RELEASED) - set(interface())) == []


@pytest.mark.parametrize(
    ("owner", "member", "fact"),
    [
        (calframe.Result, "to_arviz", "calframe.Result.to_arviz"),
        (calframe.Kernel, "with_scales", "calframe.Kernel.with_scales takes scales"),
    ],
)
def test_the_snapshot_notices_a_loss(monkeypatch, owner, member, fact):
    monkeypatch.delattr(owner, member)
    assert fact in set(RELEASED) - set(names())
