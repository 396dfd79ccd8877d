from forestcast.control.fabric.lost_links import REMEMBERED_S, Losses
from forestcast.discovery.facts import LinkChanged, LiveLink, Place

LINK = LiveLink(Place(1, 1), Place(2, 1), 5)


def test_a_loss_is_forgotten_after_a_day():
    times = iter([0, REMEMBERED_S - 1, REMEMBERED_S + 1])
    losses = Losses(lambda: next(times))
    losses.note(LinkChanged(LINK, None, "port down"))
    assert [len(losses.recent()), len(losses.recent())] == [1, 0]


def test_a_loss_ends_when_one_of_its_ports_is_wired_elsewhere():
    losses = Losses(lambda: 0)
    losses.note(LinkChanged(LINK, None, "port down"))
    losses.note(LinkChanged(None, LiveLink(Place(2, 1), Place(3, 1), 5), ""))
    assert losses.recent() == []
