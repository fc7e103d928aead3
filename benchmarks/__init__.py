"""The benchmarks, in one folder per subject.

Each script also runs by its short name: `python -m benchmarks.real` is `benchmarks.move.real`.
"""

from pathlib import Path

__path__ += [str(file.parent) for file in sorted(Path(__file__).parent.glob("*/__init__.py"))]
