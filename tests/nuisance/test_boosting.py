"""Cross-fitted boosted trees, as tensors."""

import lightgbm
import pytest
import torch
from helpers import independent

from smm_lightning.data.folds import FOLDS, fold_of
from smm_lightning.nuisance.trees import grow_trees


def stepped(n):
    x = torch.randn(n, 4).double()
    x[:, 3] = x[:, 3].round()
    return x, (x[:, :1] > 0.2) * (x[:, 3:] < 1).double()


def test_the_tensors_predict_what_lightgbm_does(monkeypatch):
    found, real = {}, lightgbm.cv
    monkeypatch.setattr(lightgbm, "cv", lambda *a, **k: found.setdefault("cv", real(*a, **k)))
    (x, truth), new = stepped(1000), stepped(500)[0]
    y = 5 * truth + torch.randn(1000, 1)
    trees, boosters = grow_trees(x, y, independent(1000)), found["cv"]["cvbooster"]
    theirs = boosters.predict(new.numpy(), num_iteration=boosters.best_iteration)
    theirs = torch.stack(list(map(torch.tensor, theirs))) * y.square().mean().sqrt()
    folds = torch.randint(FOLDS, (500,))
    torch.testing.assert_close(trees(new, folds)[:, 0], theirs[folds, torch.arange(500)])
    torch.testing.assert_close(trees(new)[:, 0], theirs.mean(0))


def test_no_row_is_predicted_by_its_own_noise():
    (x, truth), noise, sampling = stepped(2000), torch.randn(2000, 1), independent(2000)
    trees = grow_trees(x, 2 * truth + noise, sampling)
    own, seen = (trees(x, (sampling.folds + k) % FOLDS) - 2 * truth for k in (0, 1))
    assert own.square().mean() < 0.08
    assert abs((own * noise).mean()) < 0.02 < (seen * noise).mean() / 2


def test_only_outputs_that_can_be_predicted_get_trees():
    x, truth = stepped(1000)
    y = torch.randn(1000, 2).double()
    assert grow_trees(x, y, independent(1000)) is None
    y[:, 1:] += 3 * truth
    prediction = grow_trees(x, y, independent(1000))(x)
    assert not prediction[:, 0].any()
    assert (prediction[:, 1:] - 3 * truth).square().mean() < 0.15


def test_folds_by_cluster_keep_the_trees_from_learning_a_clusters_noise():
    cluster = torch.arange(3000) // 50
    x, y = torch.randn(2, 60, 1).double()[:, cluster]
    assert grow_trees(x, y, independent(3000)) is not None
    by_cluster = independent(3000)._replace(folds=fold_of(cluster), clusters=cluster)
    assert grow_trees(x, y, by_cluster) is None


@pytest.mark.parametrize(
    "keys",
    [
        torch.arange(5000),
        1000 * torch.arange(5000),
        torch.arange(5000.0).double().view(torch.int64),
    ],
)
def test_folds_are_even_for_any_ids(keys):
    assert (fold_of(keys).bincount() - 1000).abs().max() < 150
