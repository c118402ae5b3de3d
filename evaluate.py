"""Use a trained model; see `python evaluate.py --help`."""

from depngram_torch.cli.evaluate import main

if __name__ == "__main__":
    main()
