from agents.user_modules import blaming  # noqa  MOVED
from agents.user_modules import home_of  # noqa  MOVED
from agents.user_modules import import_user_module  # noqa  MOVED
