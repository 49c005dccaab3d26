"""What is unstable in JAX may go away."""

from jaxkde._execution import staging


def test_a_stage_works_when_its_compiler_options_are_gone(monkeypatch):
    monkeypatch.setitem(staging._OPTIONS, "xla_no_such_option", True)
    staging._outside_any_trace.cache_clear()
    try:
        assert staging.stage()(lambda x: x + 1)(1) == 2
    finally:
        staging._outside_any_trace.cache_clear()
