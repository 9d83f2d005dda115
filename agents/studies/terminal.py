from agents.terminal import WIDTH  # noqa  MOVED
from agents.terminal import tolerate_any_encoding  # noqa  MOVED
from agents.terminal import spell_controls  # noqa  MOVED
from agents.terminal import print_text  # noqa  MOVED
from agents.terminal import print_described  # noqa  MOVED
from agents.terminal import print_table  # noqa  MOVED
