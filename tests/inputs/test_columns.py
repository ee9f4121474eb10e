import pytest

from adaptree.inputs.columns import Columns
from adaptree.inputs.kinds import NUMBER


@pytest.mark.parametrize("width", ["2", 2.0, True, [2], -1, 1])
def test_a_description_with_an_impossible_width_is_refused(width):
    description = Columns((0, 1), (NUMBER, NUMBER), 2).describe()
    assert Columns.from_description(description).width == 2
    with pytest.raises(ValueError, match="cannot have the width"):
        Columns.from_description(description | {"width": width})
