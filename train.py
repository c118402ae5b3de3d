"""Train a model; see `python train.py --help`."""

from depngram_torch.cli.train import main

if __name__ == "__main__":
    main()
