"""How a policy is written on the command line: POLICY or FILE.py:LOADER(PATH), then @ENV or @SCENARIO."""

import glob
import os
import re
from typing import NamedTuple

from agents.wrapped.user_env import split_env
from relay_gym import InputError

_CALL = re.compile(r"([^(]+:[\w.]+)\((.*)\)")


class Word(NamedTuple):
    policy: str  # a scheduler, pretrained:ALGO, a run folder, a zip or MODULE:NAME
    checkpoint: str | None = None  # if given, `policy` is a loader that is called with it
    env: str | None = None  # in which a zip or a function acts
    believes: str | None = None  # a preset or a scenario file

    @classmethod
    def parse(cls, text: str) -> "Word":
        """A file or folder with an @ or brackets in its name stays whole."""
        policy, env = split_env(text)
        head, at, believes = policy.rpartition("@")
        if env or not at or _CALL.fullmatch(policy) or cls(policy).is_on_disk or glob.glob(cls(policy).path):
            head, believes = policy, ""
        elif not believes:  # such as an unset variable of the shell
            raise InputError(f"{text}: name a preset or a scenario file after the @")
        if (call := _CALL.fullmatch(head)) and not os.path.exists(head):
            return cls(call[1], call[2].strip("'\" "), env, believes or None)
        return cls(head, None, env, believes or None)

    def __str__(self) -> str:
        call = "" if self.checkpoint is None else f"({self.checkpoint})"
        return self.policy + call + "".join(f"@{part}" for part in (self.env, self.believes) if part)

    @property
    def path(self) -> str:
        """The part that names a file or a folder, in which the training seeds of a row differ."""
        if self.checkpoint is not None:
            return self.checkpoint
        found = re.fullmatch(r"(.+\.py):\w+", self.policy)
        return found[1] if found else self.policy

    def at(self, path: str) -> "Word":
        if self.checkpoint is not None:
            return self._replace(checkpoint=path)
        return self._replace(policy=path + self.policy.removeprefix(self.path))

    @property
    def is_on_disk(self) -> bool:
        return os.path.exists(self.path) or (self.checkpoint is None and os.path.exists(f"{self.path}.zip"))


def matches(text: str) -> list[str]:
    """A word for each path that fits its wildcards. The shell expands neither those nor `~` inside a word."""
    word = Word.parse(text)
    word = word.at(os.path.expanduser(word.path))
    if word.is_on_disk or glob.escape(word.path) == word.path:
        return [str(word)]
    if not (paths := sorted(glob.glob(word.path))):
        raise InputError(f"nothing matches {word.path}")
    return [str(word.at(path)) for path in paths]


def listed_in(text: str) -> list[str]:
    """The words of POLICY,POLICY,... and of LOADER(PATH,PATH,...), with their wildcards expanded."""
    words = []
    for part in [text] if Word.parse(text).is_on_disk else re.split(r",(?![^(]*\))", text):
        word = Word.parse(part)
        paths = [word.path] if word.is_on_disk else word.path.split(",")
        if not all(path.strip() for path in paths):
            raise InputError("write a pool as NAME=POLICY,POLICY,... or NAME=FILE.py:LOADER(PATH)")
        words += [found for path in paths for found in matches(str(word.at(path.strip())))]
    return words
