"""The second adapter: MATPOWER files and PowerModels' data and result dictionaries."""

from typing import Any, TypeAlias

Data: TypeAlias = dict[str, Any]
