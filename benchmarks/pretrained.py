"""Whether the default rates and decay keep what a pretrained model knew, in the LoRA example."""

from benchmarks.harness import run
from examples import lora

READERS = {
    "pretrained, LoRA": lambda: lora.with_lora(lora.pretrained_bert()),
    "pretrained, all weights": lora.pretrained_bert,
    "from scratch, LoRA": lambda: lora.with_lora(lora.new_bert()),
    "from scratch, all weights": lora.new_bert,
}


def measure(reader, column, seed, quick):
    limits = {"max_steps": 2} if quick else {}
    return {"error": lora.error_of_fit(READERS[reader](), enable_progress_bar=False, **limits)}


def main():
    run("pretrained", __doc__, {(reader, "1,500 listings"): 3 for reader in READERS}, measure)


if __name__ == "__main__":
    main()
