"""What the speed figures are measured against: plain and dense implementations."""

import copy

import torch
from lightning.pytorch import LightningModule
from torch.autograd.functional import hessian, jacobian

EPSILON, REG = 1e-3, 1.0


class LeastSquares(LightningModule):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def training_step(self, batch):
        inputs = torch.cat([batch[role] for role in "tx" if role in batch], 1)
        return torch.nn.functional.mse_loss(self.model(inputs), batch["y"])

    def validation_step(self, batch):
        self.log("val_loss", self.training_step(batch), batch_size=len(batch["y"]))

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 3e-3)


def slopes_by_row(model, t):
    t = t.detach().requires_grad_()
    return torch.autograd.grad(model(t).sum(), t)[0]


def curvatures_by_row(model, t):
    t = t.detach().requires_grad_()
    (slope,) = torch.autograd.grad(model(t).sum(), t, create_graph=True)
    return torch.autograd.grad(slope.sum(), t, create_graph=True)[0]


def dense_slopes(model, t):
    """The diagonal of the batch × batch Jacobian."""
    return jacobian(lambda t: model(t[:, None])[:, 0], t[:, 0]).diagonal()[:, None]


def dense_curvatures(model, t):
    """The diagonal of the batch × batch Hessian."""
    full = hessian(lambda t: model(t[:, None]).sum(), t[:, 0], create_graph=True)
    return full.diagonal()[:, None]


def gram(z):
    return torch.exp(-0.5 * (torch.cdist(z, z) / torch.pdist(z).median()) ** 2)


class HandWritten(LightningModule):
    """Neural-SMM for one treatment, as one would first write it. It validates by the MMR."""

    def __init__(self, model, adversary, *, dense):
        super().__init__()
        self.model, self.adversary, self.first_stage = model, adversary, copy.deepcopy(model)
        self.slopes = dense_slopes if dense else slopes_by_row
        self.curvatures = dense_curvatures if dense else curvatures_by_row
        self.automatic_optimization, self.kernel = False, None

    def objective(self, batch):
        t, h = batch["t"], self.adversary(batch["z"])
        psi = batch["y"] - self.model(t) - EPSILON / 2 * self.curvatures(self.model, t)
        penalty = EPSILON * self.slopes(self.first_stage, t) ** 2 + REG
        return (psi * h - penalty * h**2 / 2).mean()

    def training_step(self, batch):
        for optimizer, sign in zip(self.optimizers(), (-1, 1), strict=True):
            loss = sign * self.objective(batch)
            optimizer.zero_grad()
            self.manual_backward(loss)
            optimizer.step()
        self.log("loss", loss)

    def on_train_epoch_end(self):
        self.first_stage.load_state_dict(self.model.state_dict())

    def validation_step(self, batch):
        self.kernel = gram(batch["z"]) if self.kernel is None else self.kernel
        psi = batch["y"] - self.model(batch["t"])
        self.log("val_mmr", (psi.T @ self.kernel @ psi).sum() / len(psi) ** 2)

    def configure_optimizers(self):
        return [torch.optim.Adam(net.parameters()) for net in (self.adversary, self.model)]


def dense_kernel_fit(model, rows, stages, max_iter):
    """Kernel-SMM with the theorem's n × n matrices."""
    (t, y), kernel = (rows["t"], rows["y"]), gram(rows["z"].double())
    for _ in range(stages):
        spread = dense_slopes(model, t).double() ** 2 * kernel / len(t)
        weights = kernel @ torch.linalg.inv(spread + 1e-3 * torch.eye(len(t))) / len(t) ** 2
        optimizer = torch.optim.LBFGS(
            model.parameters(), max_iter=max_iter, line_search_fn="strong_wolfe"
        )

        def closure(weights=weights):
            psi = (y - model(t) - EPSILON / 2 * dense_curvatures(model, t)).double()
            loss = (psi.T @ weights @ psi).sum() / 2
            model.zero_grad()
            loss.backward()
            return loss

        optimizer.step(closure)
