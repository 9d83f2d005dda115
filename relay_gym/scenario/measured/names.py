"""What a column's name says: its role in a log, or the link that it holds."""

import re
from collections.abc import Iterable, Sequence

from relay_gym.scenario import units
from relay_gym.scenario.links import Hop, Node

# For each role, patterns for a name's `bare` form, the most telling first.
ROLES = {
    "time": (
        r"(rx|recv|receive|unix|epoch|utc|local|sim|elapsed|rel)?(date)?time(stamp)?(utc|rel|unix)?",
        r"t|ts|trel|epoch|unix|elapsed|millis|seconds|secs?|date|time[a-z]*|(received|created)at",
    ),
    "counter": (
        "(seq|sequence|packet|pkt|frame|step|sample|slot|row)(id|no|nr|num|number|count|cnt|index)?",
        "k|n|no|nr|id|idx|index|asn|fcnt|count|counter|unnamed0",
    ),
    "from": (
        r"(src|source|from|sender|tx|transmitter|origin)(node|mote)?(id|mac|addr|address|name)?",
        r"(node|mote|device|dev|sensor|tag|beacon|link)(id|eui|mac|addr|address|name)?",
    ),
    "to": (
        r"(dst|dest|destination|to|receiver|recv|rx|target)(node|mote)?(id|mac|addr|address|name)?",
        r"(gateway|gw|sink|anchor)(id|eui|mac|addr|address|name)?|mac",
    ),
    "value": (
        r"(mean|avg|average|rx|packet|pkt)?(rssi|rss)(mean|avg|value)?",
        r"(rx|received)(power|pwr)|prx|rsrp|signal(strength|level)?|(path|channel)?gain",
        r".*rssi.*",
        r"power|value|snr|sinr",
    ),
    "measured_at": (r"(tx|transmit)(power|pwr)|ptx",),
}
_UNITS = {"db", "dbm", "dbw", "w", "mw", "uw", "linear", "s", "sec", "ms", "us", "ns"}
# Words that may stand in a link's name and do not tell one link from another.
_FILLERS = {"db", "dbm", "linear", "gain", "rssi", "rss", "snr", "power", "mean", "link", "uplink", "node"}
_FILLERS |= {"rsrp", "sinr", "dbw", "mw", "uw", "from", "to", "listen", "listens", "listening", "hears"}
_GATEWAYS = ("gateway", "gw", "g", "sink", "bs")
_ARROW = re.compile(r"\s*(?:-+>|=>|>|\u2192)\s*|[\s_]to[\s_]")

Words = tuple[str, ...]


def words(name: str) -> Words:
    return tuple(re.findall(r"\d+|[^\W\d_]+", name.lower()))


def bare(name: str) -> str:
    """A name without its case, punctuation or unit: "Mean_RSSI (dBm)" is "meanrssi"."""
    first, *rest = words(re.sub(r"(?<=\S)\s*[(\[].*?[)\]]", "", name)) or ("",)
    return first + "".join(word for word in rest if word not in _UNITS)


def matching(names: Sequence[str], patterns: Sequence[str]) -> list[int]:
    """The columns whose names fit the first pattern that any fits."""
    bare_names = [bare(name) for name in names]
    for pattern in patterns:
        if found := [j for j, name in enumerate(bare_names) if re.fullmatch(pattern, name)]:
            return found
    return []


def naming(column: str | int | None) -> tuple[str, ...]:
    """Patterns for the column that the user gave, if by name."""
    return (re.escape(bare(column)),) if isinstance(column, str) else ()


def has_role(name: str, *roles: str) -> bool:
    return any(matching([name], ROLES[role]) for role in roles)


def mentions_decibels(name: str) -> bool:
    return bool(re.search(r"(?i)(?<![a-z])db[mw]?(?![a-z])", name) or re.search(r"[a-z]dBm?\b", name))


def unit_in_name(name: str) -> str | None:
    """The unit of power that a name ends with: "tx_power (mW)" has "mW"."""
    name = re.sub("[\u00b5\u03bc]", "u", name)
    found = re.search(
        r"(?i)(?:[\s_(\[/]|power|pwr)(db[mw]|[munp]w|(?:(?<=[(\[])|(?<=wer.)|(?<=pwr.))w)[)\]]?$", name
    )
    return units.spelt(found[1]) if found else None


def quantity(name: str) -> str | None:
    """What a name such as "RSSI_01" says its column holds: "dbm" for received power, "db" for an SNR."""
    if {"rssi", "rss", "rsrp"} & set(words(name)):
        return "dbm"
    return "db" if {"snr", "sinr"} & set(words(name)) else None


def ends(name: str) -> tuple[str, str | None]:
    """The sender and receiver of a column headed like "20 -> 0 (dBm)"; with no arrow, only a sender."""
    trimmings = r"(?i)^(rssi?|rsrp|gain|sin?r)[\s_]+(?=\w)|[\s_]*[(\[]?(?<![a-z])(db[mw]?|mw)[)\]]?$"
    name = re.sub(trimmings, "", name) or name
    parts = _ARROW.split(name)
    return (parts[0], parts[1]) if len(parts) == 2 else (name, None)


def link_words(name: str) -> Words:
    """The words of a column's name that tell which link it is, sender first."""
    name = " ".join(reversed(name.split("<-")))
    return tuple(word for word in words(name) if word not in _FILLERS)


def node_spellings(node: Node, first: int = 0) -> list[Words]:
    """What a file may call a node, if it counts sensors and relays from `first`."""
    own = [link_words(node.name) or words(node.name)] if node.name else []
    if node.role == "gateway":
        return own + [(word,) for word in _GATEWAYS]
    return own + [(word, str(node.number + first)) for word in (node.role, node.role[0])]


def link_spellings(hop: Hop, first: int = 0) -> tuple[set[Words], set[Words]]:
    """What a column may be called that holds this link, and one that holds its reverse."""
    senders, receivers = node_spellings(hop.sender, first), node_spellings(hop.receiver, first)
    forward = {sender + receiver for sender in senders for receiver in receivers}
    if hop.receiver.role == "gateway":
        forward |= set(senders)
    return forward, {receiver + sender for sender in senders for receiver in receivers}


def in_natural_order(nodes: Iterable[str]) -> list[str]:
    """So that "9" comes before "10"."""
    return sorted(nodes, key=lambda name: (re.sub(r"\d+", lambda digits: digits[0].zfill(20), name), name))


def listed(names: Sequence[object], most: int = 12) -> str:
    """For messages."""
    shown = ", ".join(repr(str(name)[:30]) for name in names[:most])
    return shown + (f" and {len(names) - most} more" if len(names) > most else "")
