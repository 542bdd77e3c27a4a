"""Add new public names and options to tests/interface.txt. A change that breaks one is refused.

uv run python tools/record_interface.py
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.interface import RECORD, broken, interface, recorded

if __name__ == "__main__":
    now = interface()
    if names := broken(recorded(), now):
        sys.exit(f"Programs that use these would break: {', '.join(names)}")
    RECORD.write_text("".join(f"{name}{call}\n" for name, call in now.items()), "utf-8")
