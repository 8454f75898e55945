"""A pretrained Hugging Face model, fitted with LoRA adapters and gradient checkpointing.

A small BERT first learns from many listings how luxurious their words sound. The price's effect
depends on that too, and is then learnt from few listings. It needs `transformers` and `peft`.
"""

import torch
from lightning.pytorch import Trainer
from peft import LoraConfig, get_peft_model
from torch import nn
from transformers import BertConfig, BertModel

from smm_lightning import IVDataModule, SMMLitModule

WORDS, LENGTH, WIDTH = 300, 6, 32
LUXURY = torch.randn(WORDS, generator=torch.Generator().manual_seed(0))


def texts(n):
    ids = torch.randint(WORDS, (n, LENGTH))
    return ids, LUXURY[ids].sum(1, keepdim=True) / LENGTH**0.5


def listings(n):
    """Buyers of luxury goods care less about the price."""
    (ids, luxury), (cost, demand, noise) = texts(n), torch.randn(3, n, 1)
    price = 0.7 * (cost + demand)
    truth = luxury - (1 - 0.5 * luxury.tanh()) * price
    return {
        "t": price,
        "y": truth + demand + 0.3 * noise,
        "z": cost,
        "x": {"input_ids": ids},
        "f_true": truth,
    }


def new_bert():
    sizes = {"vocab_size": WORDS, "hidden_size": WIDTH, "intermediate_size": 2 * WIDTH}
    shape = {"num_hidden_layers": 1, "num_attention_heads": 2, "max_position_embeddings": LENGTH}
    dropout = {"hidden_dropout_prob": 0.0, "attention_probs_dropout_prob": 0.0}
    return BertModel(BertConfig(**sizes, **shape, **dropout), add_pooling_layer=False)


def pretrained_bert():
    bert, head = new_bert(), nn.Linear(WIDTH, 1)
    optimizer = torch.optim.Adam([*bert.parameters(), *head.parameters()], 2e-3)
    for _ in range(400):
        ids, luxury = texts(128)
        optimizer.zero_grad()
        (head(bert(ids).last_hidden_state.mean(1)) - luxury).square().mean().backward()
        optimizer.step()
    return bert


def with_lora(bert):
    bert.gradient_checkpointing_enable({"use_reentrant": True})
    bert.enable_input_require_grads()
    return get_peft_model(bert, LoraConfig(r=4, target_modules=["query", "value"]))


class Sales(nn.Module):
    def __init__(self, reader):
        super().__init__()
        self.reader = reader
        self.head = nn.Sequential(nn.Linear(1 + WIDTH, 32), nn.SiLU(), nn.Linear(32, 1))

    def forward(self, price, input_ids):
        text = self.reader(input_ids=input_ids).last_hidden_state.mean(1)
        return self.head(torch.cat([price, text], 1))


def error_of_fit(reader, **limits):
    module, fresh = SMMLitModule(Sales(reader)), listings(2000)
    trainer = Trainer(
        logger=False, enable_checkpointing=False, enable_model_summary=False, **limits
    )
    trainer.fit(module, IVDataModule(**listings(1500), batch_size=128))
    return (module(fresh["t"], fresh["x"]) - fresh["f_true"]).square().mean().item()


if __name__ == "__main__":
    torch.manual_seed(0)
    reader = with_lora(pretrained_bert())
    print(f"error: {error_of_fit(reader):.3f}")
    adapters = [p for name, p in reader.named_parameters() if "lora_B" in name]
    print(f"the adapters, which start at zero, reach: {min(p.abs().max() for p in adapters):.3f}")
