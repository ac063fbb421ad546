"""A Python simulator's fingerprint changes with what it computes, and with nothing else."""

import pytest

from calframe._base.loading import load_function
from calframe._base.project import Project
from calframe_simulators import PythonSimulator
from command_line import python
from runs import run

HEAD = "import functools, dataclasses, enum, logging, threading\nimport numpy as np\n"
# In each, `@@` stands for a number on which the output depends.
CASES = {
    "body": "def f(x, t): return x[:, 0] * @@",
    "lambda": "f = lambda x, t: x[:, 0] * @@",
    "constant": "C = @@\ndef f(x, t): return [C for _ in x]",
    "array": "C = np.zeros(5000); C[2500] = @@\ndef f(x, t): return x[:, 0] * C.sum()",
    "keyword": "def g(a1=0, a2=0): return a1\ndef f(x, t): return x[:, 0] * g(a@@=1)",
    "helper": "def g(n): return g(n - 1) if n else @@\ndef f(x, t): return x[:, 0] * g(2)",
    "cached": "@functools.cache\ndef g(): return @@\ndef f(x, t): return x[:, 0] * g()",
    "dispatch": "@functools.singledispatch\ndef g(a): return @@\nf = lambda x, t: x[:, 0] * g(1)",
    "decorated": "@np.errstate(all='ignore')\ndef f(x, t): return x[:, 0] * @@",
    "vectorize": "g = np.vectorize(lambda a: a * @@)\ndef f(x, t): return g(x[:, 0])",
    "default": "def f(x, t, c=@@): return x[:, 0] * c",
    "keyword default": "def f(x, t, *, c=@@): return x[:, 0] * c",
    "closure": "def make(c): return lambda x, t: x[:, 0] * c\nf = make(@@)",
    "partial": "f = functools.partial(lambda x, t, c: x[:, 0] * c, c=@@)",
    "set": "S = {'a', 'b', 'c', 'd@@'}\ndef f(x, t): return x[:, 0] * ('d1' in S)",
    "enum": "class E(enum.Enum): A = @@\ndef f(x, t): return x[:, 0] * E.A.value",
    "scipy": "from scipy.interpolate import CubicSpline\ns = CubicSpline([0, 1, 2], [0, @@, 0])\n"
    "def f(x, t): return s(x[:, 0])",
    "distribution": "from scipy.stats import norm\nN = norm(@@)\nf = lambda x, t: N.pdf(x[:, 0])",
    "object": "@dataclasses.dataclass\nclass M:\n c: int\n calls: int = 0\n"
    " def __call__(self, x, t):\n  self.calls += 1\n  return x[:, 0] * self.c\nf = M(@@)",
    "method": "class B:\n @property\n def c(self): return @@\n"
    "class M(B):\n def f(self, x, t): return x[:, 0] * self.c\nf = M().f",
    "built list": "class M:\n def __init__(self): self.layers = []\n"
    " def grow(self, c): self.layers.append(c)\n"
    " def __call__(self, x, t): return x[:, 0] * sum(self.layers)\nf = M(); f.grow(@@)",
    "plumbing": "log, lock = logging.getLogger(__name__), threading.Lock()\n"
    "def f(x, t):\n with lock: log.debug('x')\n return x[:, 0] * @@",
    "list of calls": "calls = []\ndef f(x, t):\n calls.append(t)\n"
    " assert len(calls) < 99\n return x[:, 0] * @@",
    "closed list": "def make():\n calls = []\n"
    " return lambda x, t: calls.append(t) or x[:, 0] * @@\nf = make()",
    "counter": "n = 0\ndef f(x, t):\n global n\n n += 1\n return x[:, 0] * @@",
    "nonlocal": "def make():\n n = 0\n def f(x, t):\n  nonlocal n\n  n += len(x)\n"
    "  return x[:, 0] * @@\n return f\nf = make()",
    "boxed counter": "n = [0]\ndef f(x, t):\n n[0] += 1\n return x[:, 0] * @@",
    "counter by a constant": "s = {'n': 0, 'c': @@}\n"
    "def f(x, t):\n s['n'] += 1\n return x[:, 0] * s['c']",
    "attribute": "def f(x, t):\n f.n += 1\n return x[:, 0] * @@\nf.n = 0",
    "summand": "C = @@\ndef f(x, t):\n y = x[:, 0]\n y += C\n return y",
    "added to": "class T:\n def __init__(self, level): self.level = level\n"
    " def __call__(self, x, t):\n  self.level += 0\n  return x[:, 0] * self.level\nf = T(@@)",
    "read and appended to": "h = [@@]\ndef f(x, t):\n h.append(0)\n return x[:, 0] * h[0]",
    "dict cache": "c = {}\ndef f(x, t): return c.setdefault(t.tobytes(), x[:, 0] * @@)",
    "by its name": "C = @@\ndef f(x, t): return x[:, 0] * globals()['C']",
    "setter": "class M:\n c = property(lambda s: s.d, lambda s, v: setattr(s, 'd', v * @@))\n"
    " def __call__(self, x, t):\n  self.c = 1\n  return x[:, 0] * self.c\nf = M()",
    "stream": "import io\ns = io.StringIO('@@')\nf = lambda x, t: x[:, 0] * int(s.getvalue())",
    "partial list": "def g(x, t, calls, c):\n calls.append(t)\n return x[:, 0] * c\n"
    "f = functools.partial(g, calls=[], c=@@)",
}


def define(source):
    """The function of a notebook cell, which has no file."""
    scope = {"__name__": "__main__"}
    exec(HEAD + source, scope)
    return PythonSimulator(function=scope["f"])


@pytest.mark.parametrize("source", CASES.values(), ids=CASES)
def test_it_follows_the_computation_alone(source, tmp_path):
    simulator = define(source.replace("@@", "1"))
    original = simulator.fingerprint()
    assert original is not None
    assert define(source.replace("@@", "2")).fingerprint() not in (original, None)
    edited = "budget = 99\n\n# A comment\n" + source.replace("@@", "1") + "\ndef other(): pass"
    assert define(edited).fingerprint() == original or "globals" in source
    counts = [run(simulator, [1], tmp_path / "runs.sqlite")[1] for _ in range(3)]
    assert counts == [(1, 0), (0, 1), (0, 1)]


def test_settings_that_the_function_also_writes_to_still_count():
    source = "s = {'c': @@}\ndef f(x, t):\n s['k'] = t[0]\n return s['c']"
    assert len({define(source.replace("@@", c)).fingerprint() for c in "12"}) == 2


def test_it_is_the_same_in_another_process(tmp_path):
    sources = [HEAD + source.replace("@@", "1") for source in CASES.values()]
    (tmp_path / "show.py").write_text(
        "from calframe_simulators import PythonSimulator\n"
        f"for source in {sources!r}:\n"
        "    exec(source, scope := {'__name__': '__main__'})\n"
        "    print(PythonSimulator(function=scope['f']).fingerprint())\n"
    )
    reply = python("show.py", cwd=tmp_path, PYTHONHASHSEED=123)
    assert reply.out.split() == [define(source).fingerprint() for source in sources], reply.err


@pytest.mark.parametrize(
    "model",
    [
        "import physics\ndef f(x, t): return physics.g(HERE)",
        "from physics import g\ndef f(x, t): return g(HERE)",
        "import physics\ndef f(x, t): return getattr(physics, 'g')(HERE)",
        "def f(x, t):\n import physics\n return physics.g(HERE)",
    ],
)
def test_neighbours_count_and_the_folder_does_not(tmp_path, model):
    def fingerprint(name, constant):
        folder = tmp_path / name
        folder.mkdir()
        (folder / "model.py").write_text(f"import pathlib\nHERE = pathlib.Path(__file__)\n{model}")
        (folder / "physics.py").write_text("from constants import C\ndef g(a): return C")
        (folder / "constants.py").write_text(f"C = {constant}")
        with Project((str(folder),)):
            return PythonSimulator(function=load_function("model.py:f", folder, "")).fingerprint()

    assert fingerprint("a", 1) == fingerprint("b", 1) != fingerprint("c", 2)
