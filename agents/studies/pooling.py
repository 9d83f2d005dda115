"""From the words of a command line to a table's rows. `NAME=A,B,C` pools training seeds into one."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from agents.studies.beliefs import believed_scenario
from agents.studies.own_policies import LoaderError
from agents.studies.provenance import NOTHING, UNKNOWN, given_instead, settings_of, trained_on
from agents.studies.resolve import SCHEDULER, USER, NamedPolicy, adopt, resolve
from agents.studies.seeds import copied_checkpoints, training_of, uncounted
from agents.studies.words import Word, listed_in
from agents.user_modules import blaming
from agents.wrapped.scoring import WrappedPolicy
from agents.wrapped.user_env import UserEnv
from baselines.schedulers.registry import lookup
from relay_gym import InputError, Scenario

Rows = Mapping[str, Sequence[Any]]  # each row's name, and its policies as words or as objects
Failures = dict[str, str]  # what went wrong in each row that was given up


@dataclass(frozen=True)
class Entry:
    """A row of a table: one policy, or one for each training seed."""

    name: str
    kind: str
    trained_on: str
    words: Sequence[str]  # its policies, as `resolve` reads them; or labels, for objects
    seeds: Sequence[int | None]  # their training seeds, where known
    policies: Sequence[NamedPolicy] = ()  # the policies themselves; a stored row has none
    believes: str = ""  # the scenario that it was given in place of the true one
    wrong_about: str = ""  # how the two differ

    @property
    def pooled(self) -> bool:
        return self.kind != SCHEDULER and list(self.words) != [self.name]

    @property
    def scheduler(self) -> str:
        """Its name in the registry, whatever the row is called; empty for any other policy."""
        return Word.parse(self.words[0]).policy if self.kind == SCHEDULER else ""

    @property
    def is_baseline(self) -> bool:
        """Whether it is a scheduler with the true model, which gaps may be measured from."""
        return self.kind == SCHEDULER and not self.believes

    @classmethod
    def of(cls, named: NamedPolicy) -> "Entry":
        """The row of one policy, about whose training nothing is known."""
        source = NOTHING if named.kind == SCHEDULER else UNKNOWN
        return cls(named.name, named.kind, source, [named.name], [None], [named], *named.belief)


def rows_in(words: Sequence[str]) -> dict[str, list[str]]:
    """Each row's name and its policies. Pools of one name are one pool."""
    rows: dict[str, list[str]] = {}
    for word in dict.fromkeys(words):
        name, equals, listed = word.partition("=")
        if not equals or os.path.dirname(name) or _is_one_word(word):
            rows[word] = [word] if Word.parse(word).checkpoint is None else listed_in(word)
            continue
        if not name:
            raise InputError(f"{word}: write a pool as NAME=POLICY,POLICY,... with no spaces")
        if lookup(name) or name in words:
            raise InputError(f"{word}: {name!r} is the name of another policy; give the pool its own")
        with blaming(word):
            rows.setdefault(name, []).extend(listed_in(listed))
    return rows


def _is_one_word(text: str) -> bool:
    """Whether its first = is part of a path."""
    word = Word.parse(text)
    return "=" not in word.policy or (word.checkpoint is None and word.is_on_disk)


def policies_in(words: Sequence[str]) -> list[str]:
    """The words, with each pool's policies in its place."""
    return [policy for policies in rows_in(words).values() for policy in policies]


def load_entry(name: str, given: Sequence[Any], scenario: Scenario, env: UserEnv | None = None) -> Entry:
    """Load a row's policies. Those that cannot be seeds of one algorithm are refused."""
    left_out = _left_out(name, [each for each in given if isinstance(each, str)])
    singles, algorithms, identities = [], set(), []
    for index, each in enumerate(given):
        if not isinstance(each, str):
            single = Entry.of(adopt(f"{name}[{index}]" if len(given) > 1 else name, each, scenario, env))
            identity = f"object {id(each)}"
        elif each in left_out:
            continue
        else:
            single, algorithm = _with_training(Entry.of(resolve(each, scenario, env)), scenario)
            algorithms |= {algorithm} - {""}
            word = Word.parse(each)
            identity = str(word.at(os.path.realpath(word.path).removesuffix(".zip"))._replace(env=None))
        if single.kind == SCHEDULER and len(given) > 1:
            raise InputError(f"{name}: {single.name} is a scheduler, and has no training seeds to pool")
        singles.append(single)
        identities.append(identity)
    for differing in (
        set(map(_acts_in, singles)),
        algorithms,
        {f"trained on {each.trained_on}" for each in singles},
        {f"believes {each.believes or 'the true model'}" for each in singles},
    ):
        if len(differing) > 1:
            found = "; ".join(sorted(differing))
            raise InputError(f"{name}: a pool is for the seeds of one algorithm, but this mixes: {found}")
    _check_independent(name, singles, identities)
    seeds, policies = [each.seeds[0] for each in singles], [each.policies[0] for each in singles]
    return replace(
        singles[0], name=name, words=[each.name for each in singles], seeds=seeds, policies=policies
    )


def _with_training(single: Entry, scenario: Scenario) -> tuple[Entry, str]:
    """With what a run folder or a shipped agent says of its training; and its algorithm, if it says."""
    if single.kind in (SCHEDULER, USER):
        return single, ""
    word = Word.parse(single.name)
    given = believed_scenario(word.believes, scenario) if word.believes else scenario
    settings = settings_of(word.policy, given)
    assert settings
    source = trained_on(settings) + given_instead(word.policy, settings, given)
    algorithm = settings.algo + f" on version {settings.env_version}" * bool(settings.env)
    return replace(single, trained_on=source, seeds=[settings.seed]), algorithm


def _left_out(name: str, texts: Sequence[str]) -> set[str]:
    """The seeds of a row that do not count. A warning names those, and unfinished runs."""
    words = {text: word for text in texts if not lookup((word := Word.parse(text)).policy)}
    ours = [word.policy for word in words.values() if word.checkpoint is None]
    reasons = uncounted(ours) | copied_checkpoints([word.path for word in words.values() if word.checkpoint])
    left_out = set()
    for text, word in words.items():
        path = word.checkpoint or word.policy
        if path in reasons:
            warnings.warn(f"left out of {name}: {reasons[path]}", stacklevel=2)
            left_out.add(text)
        elif path in ours and (training := training_of(path)) and training.planned and not training.finished:
            warnings.warn(f"{text} {training.shortfall}", stacklevel=2)
    return left_out


def _acts_in(single: Entry) -> str:
    policy = single.policies[0].policy
    return f"in {policy.env.name if isinstance(policy, WrappedPolicy) else 'our environment'}"


def _check_independent(name: str, singles: Sequence[Entry], identities: Sequence[str]) -> None:
    """A seed that is counted twice would narrow the interval."""
    seen: dict[int | str, str] = {}
    for each, identity in zip(singles, identities, strict=True):
        seed = each.seeds[0]
        if (key := identity if seed is None else seed) in seen:
            alike = "are the same policy" if seed is None else f"both have the training seed {seed}"
            raise InputError(f"{name}: {seen[key]} and {each.name} {alike}; a pool needs independent seeds")
        seen[key] = each.name


def load_entries(
    rows: Rows, scenario: Scenario, stated: Sequence[str] = (), env: UserEnv | None = None
) -> tuple[list[Entry], Failures]:
    """The rows that load, and those whose loader failed. Any other bad input is refused at once.

    `stated` says what the outside rows trained on: one text for all, or one for each.
    """
    entries: dict[str, Entry] = {}
    failed: Failures = {}
    for name, given in rows.items():
        try:
            entries[name] = load_entry(name, given, scenario, env)
        except LoaderError as error:
            failed[name] = str(error)
    outside = [name for name in rows if name in failed or entries[name].trained_on == UNKNOWN]
    if stated and not outside:
        raise InputError("--trained-on is for outside policies; schedulers and agents say so themselves")
    if len(stated) not in (0, 1, len(outside)):
        raise InputError(
            f"--trained-on takes one quoted text, or one for each outside row: {', '.join(outside)}"
        )
    for name, text in zip(outside, list(stated) * len(outside), strict=False):
        if name in entries:
            entries[name] = replace(entries[name], trained_on=f"{' '.join(text.split())} (as stated)")
    if not entries:
        raise_any(failed)
    return list(entries.values()), failed


def raise_any(failed: Failures) -> None:
    if failed:
        raise InputError("\n".join(dict.fromkeys(failed.values())))
