import pytest

from adaptree.cli.console import as_flag
from adaptree.option_names import option, spelling_options


@pytest.mark.parametrize(
    ("arguments", "keyword", "flag"),
    [
        (("max_keys", 2), "max_keys=2", "--max-keys 2"),
        (("skip_lines",), "skip_lines=", "--skip-lines"),
        (("header", False), "header=False", "--no-header"),
        (("missing", "-a_b"), "missing=-a_b", "--missing=-a_b"),
    ],
)
def test_an_option_is_a_flag_only_within_the_command(arguments, keyword, flag):
    with spelling_options(as_flag):
        assert option(*arguments) == flag
    assert option(*arguments) == keyword
