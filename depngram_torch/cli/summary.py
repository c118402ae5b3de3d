"""What train prints at its end: the figures, where the run is, and what to type next."""

import shlex
from typing import Any

from depngram_torch.cli.app import command_name
from depngram_torch.training.folder import RunFolder

FIGURES = {
    "dev_perplexity": "dev perplexity",
    "test_perplexity": "test perplexity",
    "test_perplexity_with_eos": "  counting </s>",
    "dev_entropy": "dev bits a word",
    "test_entropy": "test bits a word",
}


def closing(folder: RunFolder, metrics: dict[str, Any]) -> str:
    rows = {label: figure(metrics[key]) for key, label in FIGURES.items() if key in metrics}
    if "test_oov_rate" in metrics:
        rows["unknown test words"] = f"{metrics['test_oov_rate']:.2%}"
    for label, key in (("iterations kept", "chosen_iterations"), ("left out", "skipped_sentences")):
        if metrics[key]:
            rows[label] = ", ".join(f"{name}: {count:,}" for name, count in metrics[key].items())
    if "parameters" in metrics:
        rows["parameters"] = f"{metrics['parameters']:,}"
    rows["time"] = f"{metrics['seconds']:,.1f} s"
    rows["peak memory"] = f"{metrics['peak_memory_bytes'] / 1e9:.1f} GB"
    place = shlex.quote(str(folder.path))
    evaluate = f"{command_name('evaluate')} checkpoint={place}"
    task = "task=score" if metrics["model"] == "kneser_ney" else "task=parse format=text"
    steps = [
        *([evaluate] if folder.test_set.exists() else []),
        f"echo 'we must work together .' | {evaluate} {task} input=-",
        f"tensorboard --logdir {place}",
    ]
    return "\n".join(
        [
            f"\nThe {metrics['model']} model is in {folder.path}",
            *(f"  {label:<20}{value}" for label, value in rows.items()),
            "\nNext:",
            *(f"  {step}" for step in steps),
        ]
    )


def figure(value: float | None) -> str:
    """None is how `metrics.json` holds an infinity."""
    return "inf" if value is None else f"{value:.3f}"
