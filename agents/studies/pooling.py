"""From the words of a command line to a table's rows. `NAME=A,B,C` pools training seeds into one."""

import glob
import os
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from agents.studies.provenance import NOTHING, UNKNOWN, given_instead, settings_of, trained_on
from agents.studies.resolve import SCHEDULER, NamedPolicy, resolve
from agents.studies.seeds import training_of, uncounted
from agents.wrapped.scoring import WrappedPolicy
from agents.wrapped.user_env import UserEnv, split_env
from baselines.schedulers.registry import lookup
from relay_gym import InputError, Scenario


@dataclass(frozen=True)
class Entry:
    """A row of a table: one policy, or one for each training seed."""

    name: str
    kind: str
    trained_on: str
    words: Sequence[str]  # its policies, as `resolve` reads them
    seeds: Sequence[int | None]  # their training seeds, where known
    policies: Sequence[NamedPolicy] = ()  # the policies themselves; a stored row has none

    @property
    def pooled(self) -> bool:
        return list(self.words) != [self.name]

    @classmethod
    def of(cls, named: NamedPolicy) -> "Entry":
        """The row of one policy, about whose training nothing is known."""
        source = NOTHING if named.kind == SCHEDULER else UNKNOWN
        return cls(named.name, named.kind, source, [named.name], [None], [named])


def rows_in(words: Sequence[str]) -> dict[str, list[str]]:
    """Each row's name and its policies. Pools of one name are one pool."""
    rows: dict[str, list[str]] = {}
    for word in dict.fromkeys(words):
        name, equals, listed = word.partition("=")
        if not equals or os.path.dirname(name) or _is_on_disk(word):
            rows[word] = [word]
            continue
        parts = [listed] if _is_on_disk(listed) else listed.split(",")
        if not name or not all(parts):
            raise InputError(f"{word}: write a pool as NAME=POLICY,POLICY,... with no spaces")
        if lookup(name) or name in words:
            raise InputError(f"{word}: {name!r} is the name of another policy; give the pool its own")
        rows.setdefault(name, []).extend(found for part in parts for found in _matches(part))
    return rows


def policies_in(words: Sequence[str]) -> list[str]:
    """The words, with each pool's policies in its place."""
    return [policy for policies in rows_in(words).values() for policy in policies]


def _split(word: str) -> tuple[str, str]:
    """A word's path, and the `:Name` after it if that is a Python file, with any `@ENV`."""
    policy, _ = split_env(word)
    found = re.fullmatch(r"(.+\.py):\w+", policy)
    path = found[1] if found else policy
    return path, word.removeprefix(path)


def _is_on_disk(word: str) -> bool:
    return os.path.exists(_split(word)[0]) or os.path.exists(f"{word}.zip")


def _matches(word: str) -> list[str]:
    """The shell expands neither `~` nor wildcards in the middle of a pool."""
    path, attribute = _split(word := os.path.expanduser(word))
    if _is_on_disk(word) or glob.escape(path) == path:
        return [word]
    if not (paths := sorted(glob.glob(path))):
        raise InputError(f"nothing matches {path}")
    return [each + attribute for each in paths]


def load_entry(name: str, words: Sequence[str], scenario: Scenario, env: UserEnv | None = None) -> Entry:
    """Load a row's policies. Those that cannot be seeds of one algorithm are refused."""
    words, singles, algorithms = _counted(name, words), [], set()
    for word in words:
        single = Entry.of(resolve(word, scenario, env))
        if single.kind == SCHEDULER and word != name:
            raise InputError(f"{name}: {word} is a scheduler, and has no training seeds to pool")
        if single.kind != SCHEDULER and (settings := settings_of(word, scenario)):
            source = trained_on(settings) + given_instead(word, settings, scenario)
            single = replace(single, trained_on=source, seeds=[settings.seed])
            algorithms.add(settings.algo + f" on version {settings.env_version}" * bool(settings.env))
        singles.append(single)
    for differing in (
        set(map(_acts_in, singles)),
        algorithms,
        {f"trained on {each.trained_on}" for each in singles},
    ):
        if len(differing) > 1:
            found = "; ".join(sorted(differing))
            raise InputError(f"{name}: a pool is for the seeds of one algorithm, but this mixes: {found}")
    _check_independent(name, singles)
    seeds, policies = [each.seeds[0] for each in singles], [each.policies[0] for each in singles]
    return replace(singles[0], name=name, words=list(words), seeds=seeds, policies=policies)


def _counted(name: str, words: Sequence[str]) -> list[str]:
    """A row's policies without the seeds that do not count. A warning names those, and unfinished runs."""
    paths = {word: split_env(word)[0] for word in words if not lookup(word)}
    reasons = uncounted(list(paths.values()))
    for word, path in paths.items():
        if path in reasons:
            warnings.warn(f"left out of {name}: {reasons[path]}", stacklevel=2)
        elif (training := training_of(path)) and training.planned and not training.finished:
            warnings.warn(f"{word} {training.shortfall}", stacklevel=2)
    return [word for word in words if paths.get(word) not in reasons]


def _acts_in(single: Entry) -> str:
    policy = single.policies[0].policy
    return f"in {policy.env.name if isinstance(policy, WrappedPolicy) else 'our environment'}"


def _check_independent(name: str, singles: Sequence[Entry]) -> None:
    """A seed that is counted twice would narrow the interval."""
    seen: dict[int | str, str] = {}
    for each in singles:
        seed, place = each.seeds[0], os.path.realpath(split_env(each.name)[0]).removesuffix(".zip")
        if (key := place if seed is None else seed) in seen:
            alike = "are the same policy" if seed is None else f"both have the training seed {seed}"
            raise InputError(f"{name}: {seen[key]} and {each.name} {alike}; a pool needs independent seeds")
        seen[key] = each.name


def load_entries(
    rows: Mapping[str, Sequence[str]],
    scenario: Scenario,
    stated: Sequence[str] = (),
    env: UserEnv | None = None,
) -> list[Entry]:
    """Load all rows. `stated` says what the outside ones trained on: one text for all, or one for each."""
    entries = [load_entry(name, words, scenario, env) for name, words in rows.items()]
    outside = [index for index, entry in enumerate(entries) if entry.trained_on == UNKNOWN]
    if stated and not outside:
        raise InputError("--trained-on is for outside policies; schedulers and agents say so themselves")
    if len(stated) not in (0, 1, len(outside)):
        names = ", ".join(entries[index].name for index in outside)
        raise InputError(f"--trained-on takes one quoted text, or one for each outside row: {names}")
    for index, text in zip(outside, list(stated) * len(outside), strict=False):
        entries[index] = replace(entries[index], trained_on=f"{' '.join(text.split())} (as stated)")
    return entries
