"""Lists of links, as spreadsheets save them."""

import pytest

from forestcast.errors import InvalidInput
from forestcast.network import tables
from forestcast.network.model import Link
from network.loading import load

LINKS = (Link("Zürich", "Genève", 1.5, 1200), Link("Genève", "010", 40, 3))
PLAIN = "From,To,Delay (ms),Cost\nZürich,Genève,1.5,1200\nGenève,010,40,3\n"


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        PLAIN.replace(",", " , ").encode("utf-8-sig"),
        "Links: the backbone, 2026;;;\n;;;\nFrom;To;Delay (ms);Cost\nZürich;Genève;1,5;1.200\n;;;\n\nGenève;010;40;3",
        'sep=,\nSource,Target,Latency,Weight\nZürich,Genève,"1,5",1 200\nGenève,"=""010""","40,00",3\n',
        ',Cost (EUR),Site Z,Site A,Delay [s],Note,\n0,"€1,200.00",Genève,Zürich,0.0015,"a\nb",\n1,3,010,Genève,4E-02\n',
        "node1|node2|delay|unit|metric\nZürich|Genève|1500|µs|1200\nGenève|010|40 ms||3\n",
        "a,b,Length (km),cost\nZürich,Genève,300,1200\na,b,Length (km),cost\nGenève,010,8000,3\n",
    ],
    ids=["plain", "tabs", "spaces", "semicolons", "quoted", "columns", "units", "lengths"],
)
@pytest.mark.parametrize("name", ["n.csv", "n.txt"])
def test_every_way_of_saving_gives_the_same_links(save, name, content):
    network, told = load(save(name, content))
    assert (network.links, told) == (LINKS, [])


def test_ports_and_capacities_are_read(save):
    content = "From,From port,To,To port,Delay,Capacity (Gbit/s)\nx,1,y,2,5,10\n"
    assert load(save("n.csv", content))[0].links == (Link("x", "y", 5, 1, 1, 2, 10_000),)


@pytest.mark.parametrize(
    ("rows", "delays"),
    [
        ("From;To;Delay\nx;y;1,234", [1.234]),
        ("From,To,Delay\nx,y,1.234", [1.234]),
        ("From;To;Delay\nx;y;1.234\ny;z;0,5", [1234, 0.5]),
        ("From;To;Delay\nx;y;1.234\ny;z;0.5", [1.234, 0.5]),
        ("From\tTo\tDelay\nx\ty\t1,234\ny\tz\t0,125", [1.234, 0.125]),
        ("From\tTo\tDelay\nx\ty\t1,234\ny\tz\t2.5", [1234, 2.5]),
    ],
)
def test_the_other_numbers_show_which_mark_is_the_decimal_one(save, rows, delays):
    network, told = load(save("n.csv", rows))
    assert ([link.delay_ms for link in network.links], told) == (delays, [])


def test_a_row_for_each_direction_gives_one_link_at_the_slower_delay(save):
    network, [told] = load(save("n.csv", "From,To,Delay\nx,y,1\ny,x,50\ny,z,2\nz,y,2\n"))
    assert sorted(link.delay_ms for link in network.links) == [2, 50]
    assert told.endswith("x - y (1 and 50 ms)")


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (PLAIN.encode("cp1252"), "read as Windows-1252; if that is wrong, save it as CSV UTF-8: Zürich, Genève"),
        (PLAIN + "Total,,41.5,1203\nMeasured in May\n#x,y,1,1\nx,x,0,0\n", "are left out: 4, 5, 6, 7"),
        ('From,To,Delay,Note\nx,y,1,"old\ny,z,1,new\n', "a missing quote may hide rows"),
        (PLAIN.replace("Cost", "Cots"), "these columns are not read: 'Cots'"),
        (PLAIN.replace("Cost", "RTT"), "'RTT', which looks like a delay"),
        (PLAIN.replace(",3", ","), "1 of 2 links have no cost"),
        (PLAIN.replace("Genève,010", "Genève.,010"), "may be typos"),
        ("Delays in seconds\n" + PLAIN.replace(" (ms)", ""), "its title names a unit of time"),
        ("From;To;Delay\nx;y;1.234", "the point in 1.234 is read as a decimal point"),
    ],
)
def test_every_guess_is_told(save, content, warning):
    [told] = load(save("n.csv", content))[1]
    assert warning in told


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN.replace("1.5", "1,5"), "line 2: has more values than there are headings; a value that holds a comma"),
        (PLAIN.replace("1.5", '"1,500"'), "line 2: '1,500' may be 1500 or 1.500; write it as 1500 or as 1.5000"),
        (PLAIN.replace("1.5", "01-May"), "line 2: Delay (ms): expected a delay"),
        (PLAIN.replace("40", "-40"), "line 3: Delay (ms): must be at least 0"),
        (PLAIN.replace("40", ""), "line 3: has no delay; give it one, or set a default"),
        (PLAIN.replace("010", ""), "line 3: To is empty"),
        (PLAIN.replace("Zürich", "#REF!"), "line 2: From is '#REF!'"),
        (PLAIN.replace("Zürich", '"Zürich'), "line 3: From runs over several lines; is a closing quote missing?"),
        (PLAIN.replace("Delay (ms)", "RTT (ms)"), "line 2: has no delay (the headings are 'RTT (ms)', 'Cost')"),
        (PLAIN.replace("Cost", "delay_ms"), "line 1: 'Delay (ms)' and 'delay_ms' head the same thing"),
        ("From,To,Delay\n,,s\nx,y,1\n", "line 2: is a row of units; put each unit in its heading"),
        ("From,To,Delay\n", "has no links under its headings"),
        (PLAIN + "x,y,1,1\n", "more than the limit of 2 links"),
    ],
)
def test_a_fault_is_reported_with_its_line(save, monkeypatch, content, message):
    monkeypatch.setattr(tables, "MAX_LISTED_LINKS", 2)
    with pytest.raises(InvalidInput) as caught:
        load(save("n.csv", content))
    assert message in str(caught.value)


def test_two_columns_take_the_default_delay_but_a_link_is_not_taken_for_headings(save):
    assert load(save("n.csv", "From,To\nx,y\n"), default_delay_ms=2)[0].links == (Link("x", "y", 2),)
    with pytest.raises(InvalidInput, match="its first row may be a link"):
        load(save("n.csv", "a,b\nb,c\n"), default_delay_ms=2)


def test_a_table_with_a_nul_byte_is_refused_for_that(save):
    with pytest.raises(InvalidInput, match="NUL bytes"):
        load(save("links.csv", "From,To,Delay\na\0,b,1\n"))
