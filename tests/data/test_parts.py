import pytest
import torch

from smm_lightning.data.parts import as_columns, as_parts, by_group, join


def padded(start, rows, length):
    ids = torch.arange(start, start + rows)
    return as_parts({"id": ids, "words": ids[:, None].repeat(1, length)})


def described(parts):
    """Each row's id, and the length that it reaches a network with."""

    def describe(first, x):
        assert torch.equal(x["words"][:, -1], x["id"])
        return torch.stack([first, x["id"], torch.full_like(first, x["words"].shape[1])], 1)

    return by_group(describe, torch.arange(len(parts)), parts).T.tolist()


@pytest.mark.parametrize("seed", range(5))
def test_rows_keep_their_own_padding_through_joins_and_shuffles(seed):
    torch.manual_seed(seed)
    lengths = torch.tensor([2, 5, 2, 3]).repeat_interleave(3)
    first = join([padded(0, 3, 2), padded(3, 3, 5)])[torch.tensor([3, 0, 4, 1, 5, 2])]
    parts = join([first, padded(6, 3, 2), padded(9, 3, 3)])
    ids, rows = torch.tensor([3, 0, 4, 1, 5, 2, *range(6, 12)]), torch.randint(12, (2 + 3 * seed,))
    expected = [list(range(len(rows))), ids[rows].tolist(), lengths[ids[rows]].tolist()]
    assert described(parts[rows]) == expected
    assert torch.equal(as_columns(parts[rows], [1, 2]), ids[rows, None].double().expand(-1, 3))


@pytest.mark.parametrize(
    ("x", "message"),
    [({"a": ["some", "text"]}, "must be a tensor"), ({"a": [1], "b": [1, 2]}, "same number")],
)
def test_bad_parts_are_refused(x, message):
    with pytest.raises((TypeError, ValueError), match=message):
        as_parts(x)
