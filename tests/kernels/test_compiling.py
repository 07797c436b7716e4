import re

import numpy as np

from standtable.kernels.compiling import inner_kernel, kernel


def test_a_kernel_shares_no_function_with_others(monkeypatch):
    """A shared one is whichever copy a process met first, and copies round differently."""

    def total(values):
        return np.sum(np.sort(values))

    inner = inner_kernel(total)

    def twice(values):
        return inner(values) + inner(values * 2)

    compiled = kernel(twice)
    monkeypatch.setattr(compiled._cache, "_enabled", False)
    assert compiled(np.arange(4.0)) == 18
    definitions = re.findall(
        r"^define (.*?)@_ZN", compiled.inspect_llvm(compiled.signatures[0]), re.M
    )
    assert any("internal" in words for words in definitions)
    assert not any("linkonce" in words or "weak" in words for words in definitions)
